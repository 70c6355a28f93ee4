"""Property tests of the hand-written VCF reader and writers, with htslib as the judge."""

import numpy as np
import pysam
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io import bgzf, dosages, headers
from hapjax.io.rewriting import Edit, Rewriter
from hapjax.io.streams import BGZF_EOF, Source
from hapjax.io.variants import VariantFile
from tests.files import Vcf, declare

SAMPLES = ["a", "b", "c"]
DECLARATIONS = [
    '##FILTER=<ID=low,Description="A filter">',
    *(declare("INFO", key, number, "Integer") for key, number in (("AC", "A"), ("AN", 1))),
    declare("INFO", "SVLEN", ".", "Integer"),
    declare("INFO", "END", 1, "Integer"),
    declare("FORMAT", "DP", 1, "Integer"),
    declare("FORMAT", "DS", "A", "Float"),
]
NUMERIC_SETS = ".", "0", "7", "2000000000"
ANY_SETS = *NUMERIC_SETS, "100-200", "1.2", "PATMAT", "99999999999"


@st.composite
def cells(draw, n_alts, keys, set_names):
    """One sample's column. Its last fields may be left off."""
    allele = st.sampled_from([".", *map(str, range(n_alts + 1))])
    genotype = draw(st.sampled_from("|/")).join(draw(st.lists(allele, min_size=1, max_size=2)))
    values = {
        "DP": st.sampled_from([".", "0", "31"]),
        "PS": st.sampled_from(set_names),
        "DS": st.sampled_from(
            [".", ",".join("." * max(n_alts, 1)), ",".join("1" * max(n_alts, 1))]
        ),
    }
    fields = [draw(values[key]) for key in keys[1:]]
    return ":".join([genotype, *fields[: draw(st.integers(0, len(fields)))]])


@st.composite
def vcfs(draw, set_names=NUMERIC_SETS):
    rows, position = [], 1
    for _ in range(draw(st.integers(1, 6))):
        position += draw(st.integers(0, 3))
        n_alts = draw(st.sampled_from([0, 1, 1, 2, 12]))
        alts = ["C" * length for length in range(1, n_alts + 1)]
        info = draw(st.sampled_from([".", "AN=99", "AC=99;AN=99"]))
        if n_alts == 2 and draw(st.booleans()):
            alts, info = (
                ["<DEL>", "<INS>"],
                f"SVLEN={draw(st.sampled_from(['-5,.', '.,9', '-5,9']))}",
            )
        keys = ["GT", *draw(st.lists(st.sampled_from(["DP", "PS", "DS"]), unique=True))]
        fixed = [
            *(
                "1",
                str(position),
                draw(st.sampled_from([".", "rs1;rs2"])),
                "A",
                ",".join(alts) or ".",
            ),
            *(draw(st.sampled_from(x)) for x in ([".", "7", "0.5"], [".", "PASS", "low"])),
        ]
        calls = [draw(cells(n_alts, keys, set_names)) for _ in SAMPLES]
        rows.append([*fixed, info, ":".join(keys), *calls])
    vcf = Vcf(SAMPLES, rows)
    vcf.header += DECLARATIONS
    if set_names == NUMERIC_SETS or draw(st.booleans()):
        vcf.header.append(declare("FORMAT", "PS", 1, "Integer"))
    return vcf


def by_htslib(path):
    with pysam.VariantFile(str(path)) as file:
        return list(file)


def allele_codes(call):
    return [*(MISSING if allele is None else allele for allele in call["GT"]), ABSENT][:2]


@pytest.mark.parametrize("form", [Vcf.write, Vcf.bcf])
@settings(max_examples=80)
@given(vcf=vcfs())
def test_the_reader_agrees_with_htslib(tmp_path, form, vcf):
    expected = by_htslib(vcf.write(tmp_path / "text"))
    with Source(form(vcf, tmp_path / "file")) as source:
        (chunk,) = (file := VariantFile(source)).chunks()
        sets = file.phase_sets(chunk)
    for i, (ours, theirs) in enumerate(zip(chunk.records, expected, strict=True)):
        assert ours[:4] == (theirs.contig, theirs.pos, theirs.id or ".", theirs.alleles)
        quality = "." if theirs.qual is None else f"{theirs.qual:g}"
        assert ours.assessment == (quality, ";".join(theirs.filter) or ".")
        assert (ours.extent and ours.extent.lengths) == theirs.info.get("SVLEN")
        for j, call in enumerate(theirs.samples.values()):
            assert chunk.alleles[i, j].tolist() == allele_codes(call)
            if len(call["GT"]) == 2:
                name = call.get("PS")
                assert sets[i, j] == call.phased * (1 if name is None else name + 2)


@settings(max_examples=80)
@given(vcfs(ANY_SETS), st.sets(st.integers(0, 2)), st.sampled_from([None, [0, 2]]), st.booleans())
def test_htslib_reads_what_the_rewriter_meant(tmp_path, vcf, edited, kept, bars):
    with Source(vcf.write(tmp_path / "in")) as source:
        (chunk,) = (file := VariantFile(source)).chunks()
    calls, rewriter, lines = chunk.alleles.copy(), Rewriter(file.header, [b"PS", b"PQ"]), []
    for record, row in zip(chunk.records, calls, strict=True):
        columns = [column for column in edited if row[column, 1] != ABSENT]
        row[columns] = row[columns, ::-1].clip(0)
        edits = [Edit(column, b"%d|%d" % tuple(row[column]), b"5", b"30") for column in columns]
        lines.append(rewriter.line(record, edits, kept, bars=bars))
    columns = kept or [0, 1, 2]
    header = rewriter.header([SAMPLES[column] for column in columns])
    (tmp_path / "out").write_bytes(bgzf.compress(header + b"".join(lines)) + BGZF_EOF)
    rows = zip(by_htslib(tmp_path / "out"), calls[:, columns], chunk.alleles, strict=True)
    for record, row, old in rows:
        assert [allele_codes(call) for call in record.samples.values()] == row.tolist()
        for column, call in zip(columns, record.samples.values(), strict=True):
            if column in edited and len(call["GT"]) == 2:
                assert (call.phased, call["PQ"], call["PS"] in (5, "5", ("5",))) == (True, 30, True)
        if "AN" in record.info and (kept or (row == MISSING).sum() < (old == MISSING).sum()):
            counts = np.bincount(row[row >= 0], minlength=len(record.alleles))
            assert record.info["AN"] == counts.sum()
            assert record.info.get("AC") in (None, tuple(counts[1:]))


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 11]), st.booleans())
def test_htslib_reads_the_dosages_that_were_written(tmp_path, seed, n_alts, has_haploid):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.full(n_alts + 1, 0.3), (len(SAMPLES), 2)).astype(np.float32)
    ploidy = rng.integers(2 - has_haploid, 3, len(SAMPLES))
    chances[ploidy == 1, 1] = 0
    alleles = np.where(np.arange(2) < ploidy[:, None], chances.argmax(axis=2), ABSENT)
    fields, names = list(dosages.FIELDS), ["A", *("C" * i for i in range(1, n_alts + 1))]
    start, by_allele = dosages.line_start("1", 5, "", names), chances.transpose(2, 0, 1)[None, 1:]
    (line,) = dosages.lines([start], ["IMPUTED"], fields, by_allele, alleles[None].astype(np.int8))
    lines = [headers.FILE_FORMAT, headers.contig_line(b"1"), *dosages.definitions(fields)]
    (tmp_path / "out").write_bytes(headers.header_text(lines, SAMPLES) + line)
    (record,) = by_htslib(tmp_path / "out")
    assert record.info["AF"] == pytest.approx(chances.sum(axis=(0, 1))[1:] / ploidy.sum(), abs=1e-4)
    for call, both, copies, best in zip(
        record.samples.values(), chances, ploidy, alleles, strict=True
    ):
        assert allele_codes(call) == best.tolist()
        assert call["DS"] == pytest.approx(both.sum(axis=0)[1:], abs=6e-4)
        assert call["HDS"] == pytest.approx(both[:copies, 1:].ravel(), abs=6e-4)
        pairs = np.outer(*both)
        unordered = (pairs + pairs.T - np.diag(pairs.diagonal()))[np.tril_indices(n_alts + 1)]
        assert call["GP"] == pytest.approx(unordered if copies == 2 else both[0], abs=6e-4)
