"""Small files that the tests write, and a way to run commands on them."""

import gzip
from pathlib import Path

import numpy as np
import pysam
from click.testing import CliRunner

from hapjax import simulate
from hapjax.cli.main import cli

HEADER = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']


class Vcf:
    """Records as lists of columns, so that a test can bend any of them."""

    def __init__(self, samples, rows, header=None):
        self.samples, self.rows = list(samples), [list(row) for row in rows]
        contigs = dict.fromkeys(row[0] for row in self.rows)
        self.header = header or HEADER + [f"##contig=<ID={name}>" for name in contigs]

    @classmethod
    def of(cls, calls, positions, prefix, contig="20"):
        rows = [
            [contig, str(position), f"rs{position}", "A", "C", ".", "PASS", ".", "GT"]
            + [f"{a}|{b}" for a, b in row]
            for position, row in zip(positions, calls, strict=True)
        ]
        return cls([f"{prefix}{i}" for i in range(calls.shape[1])], rows)

    def __repr__(self):
        return self.text()

    def copy(self):
        return Vcf(self.samples, self.rows, list(self.header))

    def on(self, *contigs):
        """The same records on each of some contigs."""
        return Vcf(self.samples, [[contig, *row[1:]] for contig in contigs for row in self.rows])

    def with_rows(self, *rows):
        """With more records, each in its place among those of the only contig."""
        return Vcf(self.samples, sorted([*self.rows, *rows], key=lambda row: int(row[1])))

    def at(self, position):
        return [row for row in self.rows if row[1] == str(position)]

    def text(self):
        names = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
        lines = [*self.header, *map("\t".join, [names + self.samples, *self.rows])]
        return "\n".join(lines) + "\n"

    def write(self, path):
        Path(path).write_text(self.text())
        return path

    def bcf(self, path, mode="wb"):
        text = str(self.write(Path(f"{path}.text")))
        with (
            pysam.VariantFile(text) as source,
            pysam.VariantFile(str(path), mode, header=source.header) as out,
        ):
            for record in source:
                out.write(record)
        return path

    def alleles(self):
        """(sites, samples, 2), for diploid calls."""
        cells = [
            [cell.split(":")[0].replace("/", "|").split("|") for cell in row[9:]]
            for row in self.rows
        ]
        return np.array(cells).astype(int)

    def unphased(self):
        for row in (result := self.copy()).rows:
            row[9:] = ["/".join(sorted(cell.split("|"))) for cell in row[9:]]
        return result


def parse(source):
    data = source.encode() if "\n" in str(source) else Path(source).read_bytes()
    lines = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode().splitlines()
    names, *rows = (line.split("\t") for line in lines if not line.startswith("##"))
    return Vcf(names[9:], rows, [line for line in lines if line.startswith("##")])


def genotypes(row):
    return [cell.split(":")[0] for cell in row[9:]]


def table(text):
    names, *rows = (line.split("\t") for line in text.splitlines())
    return [dict(zip(names, row, strict=True)) for row in rows]


def study(seed=0, n_panel=30, n_targets=4, n_sites=120):
    """A panel, the targets' truth, and their calls at every fourth site."""
    positions, alleles = simulate.population(2 * (n_panel + n_targets), n_sites, seed=seed)
    calls = alleles.reshape(n_sites, -1, 2)
    truth = Vcf.of(calls[:, :n_targets], positions, "T")
    return Vcf.of(calls[:, n_targets:], positions, "P"), truth, Vcf(truth.samples, truth.rows[::4])


def run(*arguments, ok=True, **settings):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False, **settings)
    assert (result.exit_code == 0) == ok, result.stderr
    return result


def refusal(*arguments):
    """The one message of a command that must fail."""
    result = run(*arguments, ok=False)
    assert result.stderr.count("Error:") == 1
    return result.stderr


def site(position, ref, alt, *calls, contig="1", info=".", keys="GT"):
    """One record's columns."""
    return [contig, str(position), ".", ref, alt, ".", ".", info, keys, *calls]


def declare(kind, name, number, value_type):
    return f'##{kind}=<ID={name},Number={number},Type={value_type},Description="A field">'


def zarr_store(path, vcf, **more):
    """A VCF Zarr store of a one-contig file of phased A/C SNPs, in chunks of 16 records."""
    import zarr

    n = len(vcf.rows)
    arrays = {
        "sample_id": np.array(vcf.samples, "T"),
        "contig_id": np.array([vcf.rows[0][0]], "T"),
        "variant_contig": np.zeros(n, np.int8),
        "variant_position": np.array([int(row[1]) for row in vcf.rows]),
        "variant_allele": np.array([["A", "C", ""]] * n, "T"),
        "call_genotype": vcf.alleles().astype(np.int8),
        "call_genotype_phased": np.ones((n, len(vcf.samples)), bool),
    }
    store = zarr.open_group(path, mode="w", zarr_format=2)
    for key, values in (arrays | more).items():
        chunks = 16, *values.shape[1:]
        store.create_array(key, data=values, chunks=chunks, fill_value=None)
    return path
