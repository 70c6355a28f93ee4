import numpy as np
import pysam
import pysam.bcftools
import pytest

from hapjax.io import bgzf, dosages, tabix, writer
from tests.files import Vcf, site


def write(path, vcf, pack):
    """In two parts, of two runs of blocks each."""
    header = Vcf(vcf.samples, [], vcf.header).text()
    lines = vcf.text()[len(header) :].encode().splitlines(keepends=True)
    with writer.VariantWriter(path) as out:
        for half in np.array_split(np.arange(len(lines)), 2):
            with out.part() as stream:
                runs = (b"".join(lines[i] for i in run) for run in np.array_split(half, 2))
                stream.writelines(map(pack, runs))
        out.finish(header.encode(), int(vcf.rows[-1][1]))


def scattered(rng, contig):
    """SNPs, deletions that cross windows, and symbolic alleles that reach far."""
    for position in np.sort(rng.integers(1, 3_000_000, 600)).tolist():
        ref, alt, info = "A" * int(rng.choice([1, 1, 3000])), "C", "."
        if rng.random() < 0.05:
            length = int(10 ** rng.uniform(1, 6.5))
            ref, alt, info = "A", "<DEL>", f"END={position + length};SVLEN=-{length}"
        yield site(position, ref, alt, "0|1", contig=contig, info=info)


def test_regions_are_found_as_through_the_index_of_htslib(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    vcf = Vcf(["s"], [row for contig in ("2", "HLA:01", "1") for row in scattered(rng, contig)])
    write(tmp_path / "theirs.vcf.gz", vcf, bgzf.compress)
    monkeypatch.setattr(writer, "_bcftools", lambda *_: pytest.fail("htslib made the index"))
    write(tmp_path / "ours.vcf.gz", vcf, tabix.compress)
    ours, theirs = (tmp_path / f"{name}.vcf.gz" for name in ("ours", "theirs"))
    assert ours.read_bytes() == theirs.read_bytes()
    with pysam.TabixFile(str(ours)) as found, pysam.TabixFile(str(theirs)) as expected:
        assert found.contigs == expected.contigs
        for start in rng.integers(5_000_000, size=100).tolist():
            region = str(rng.choice(found.contigs)), start, start + int(10 ** rng.uniform(0, 5))
            assert list(found.fetch(*region)) == list(expected.fetch(*region))
    counts = pysam.bcftools.index("--stats", str(ours)).split()[2::3]
    assert counts == ["600"] * 3


@pytest.mark.parametrize(
    "places", [[("1", 90_000), ("1", 5)], [("1", 5), ("2", 5), ("1", 9)], [("1", 2**29 + 1)]]
)
def test_what_tabix_cannot_index_is_left_to_htslib(places):
    rows = (site(position, "A", "C", "0|1", contig=contig) for contig, position in places)
    blocks = tabix.compress("".join("\t".join(row) + "\n" for row in rows).encode())
    assert tabix.index(blocks.marks, len(blocks.data)) is None


@pytest.mark.parametrize("fields", [["GT"], ["GT", "DS"], list(dosages.FIELDS)])
@pytest.mark.parametrize("density", [0, 0.1, 1])
def test_sparse_lines_are_the_dense_ones(fields, density):
    rng = np.random.default_rng(0)
    values = (rng.random((20, 7, 2)) * (rng.random((20, 7, 2)) < density)).astype(np.float32)
    alleles, flags = (values > 0.5).astype(np.int8), ["IMPUTED", "TYPED"] * 10
    starts = [dosages.line_start("1", 7**i, "", ("A", "C")) for i in range(20)]
    cells = np.flatnonzero(values.any(axis=2))
    carriers = dosages.Carriers(cells, values.reshape(-1, 2)[cells], alleles.reshape(-1, 2)[cells])
    expected = dosages.lines(starts, flags, fields, values[:, None], alleles)
    assert dosages.sparse_lines(starts, flags, fields, carriers, 7) == b"".join(expected)
