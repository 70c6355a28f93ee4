"""`phase-reads` on several files and regions, split genotypes, and reads that phase nothing."""

from pathlib import Path

import pysam
import pytest

from hapjax import probhap
from tests.files import Vcf, parse, refusal, run

SITES = 2, 5, 12, 15
HAPLOTYPES = "TATTCTTTTTTCTTATTTTT", "TCTTATTTTTTATTCTTTTT"


def variants(*rows, samples=("S",), contigs=("1",), keys="GT"):
    """Rows of a position, REF, ALT and a call; by default, an A/C SNP at each of `SITES`."""
    rows = rows or [(position, "A", "C", "0/1") for position in SITES]
    records = [
        [contig, str(position), ".", ref, alt, ".", ".", ".", keys, *[call] * len(samples)]
        for contig in contigs
        for position, ref, alt, call in rows
    ]
    return "--target", Vcf(samples, records).write("in.vcf")


def reads(start, end, contig="1", flag=0, mapq=60, quality="I", haplotypes=HAPLOTYPES, mate=0):
    size, partner = end - start, ("=", mate) if mate else ("*", 0)
    place = flag, contig, start + 1, mapq, f"{size}M", *partner, 0
    return [
        [f"r{copy}{i}", *place, haplotype[start:end], quality * size, "RG:Z:g"]
        for copy, haplotype in enumerate(haplotypes)
        for i in range(3)
    ]


def sam(name, rows, contigs=("1",), sample="S", group="g"):
    lines = ["@HD\tVN:1.6\tSO:coordinate", *(f"@SQ\tSN:{contig}\tLN:20" for contig in contigs)]
    lines += [f"@RG\tID:{group}\tSM:{sample}", *("\t".join(map(str, row)) for row in rows)]
    Path(name).write_text("\n".join([*lines, ""]).replace("RG:Z:g", f"RG:Z:{group}"))
    return "--bam", name


def phased(*arguments):
    """The last sample's GT and PS."""
    rows = parse(run("phase-reads", *arguments).stdout).rows
    return [":".join(row[-1].split(":")[:2]) for row in rows]


ONE_BLOCK = ["0|1:2", "1|0:2", "1|0:2", "0|1:2"]
UNPHASED = ["0/1"] * 4


def test_every_bam_is_used_and_tagged():
    left, right = sam("a", reads(0, 13)), sam("b", reads(4, 20), ("0", "1"), group="h")
    assert phased(*variants(), *right, *left, "--tagged", "tagged.bam") == ONE_BLOCK
    with pysam.AlignmentFile("tagged.bam") as file:
        assert [group["ID"] for group in file.header["RG"]] == ["h", "g"]
        found = [(x.reference_name, x.reference_start, x.get_tag("HP")) for x in file]
    assert found == [("1", start, hp) for start in (0, 4) for hp in (1, 1, 1, 2, 2, 2)]
    other = sam("c", reads(0, 20), sample="T")
    assert "read group g" in refusal("phase-reads", *variants(), *left, *other, "--tagged", "t.bam")
    assert phased(*variants(), *left, *other)[3] == "0/1"


def test_samples_share_a_batch(monkeypatch):
    sizes, phase = [], probhap.phase
    monkeypatch.setattr(probhap, "phase", lambda x, **k: sizes.append(len(x)) or phase(x, **k))
    files = *sam("a", reads(0, 6)), *sam("b", reads(0, 20), sample="T")
    assert phased(*variants(samples="ST"), *files) == ONE_BLOCK
    monkeypatch.setattr("hapjax.workflows.phase_reads.run._BATCH_CALLS", 1)
    assert phased(*variants(samples="ST"), *files) == ONE_BLOCK
    assert sizes == [2, 1, 1]


def test_every_region_is_phased():
    arguments = *variants(contigs=["HLA:1", "2"]), *sam("a", reads(0, 20, "HLA:1"), ["HLA:1", "2"])
    assert phased(*arguments, "--region", "HLA:1") == ONE_BLOCK + UNPHASED
    found = phased(*arguments, "--region", "HLA:1:15", "--region", "HLA:1:1-3")
    assert found[:4] == ["0|1:2", "0/1", "0/1", "0|1:2"]
    assert "of the region 3:1kb-2kb" in refusal("phase-reads", *arguments, "--region", "3:1kb-2kb")


def test_contigs_are_paired_by_their_nearest_names():
    decoys = reads(0, 20, "1", haplotypes=["A" * 20] * 4)
    rows = reads(0, 20, "chr1") + decoys + reads(0, 20, "chrX")
    arguments = *variants(contigs=["chr1", "23", "7"]), *sam("a", rows, ["chr1", "1", "chrX"])
    assert phased(*arguments) == ONE_BLOCK * 2 + UNPHASED
    assert "the reads have no contig 7" in run("phase-reads", *arguments, "-q").stderr


@pytest.mark.parametrize("has_pnext", [True, False])
def test_a_mate_with_no_call_is_tagged(has_pnext):
    rows = reads(0, 6, flag=65, mate=17 * has_pnext)
    rows += reads(16, 20, flag=129, mate=int(has_pnext), mapq=0) + reads(16, 20)
    phased(*variants(), *sam("a", rows), "--tagged", "tagged.bam")
    with pysam.AlignmentFile("tagged.bam") as file:
        tags = [dict(read.get_tags()).get("HP") for read in file]
    assert tags == [1, 1, 1, 2, 2, 2] * 2 + [None] * 6


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (reads(0, 20, mapq=0), "6 have a mapping quality under --min-mapq 20"),
        (reads(0, 20, flag=1024), "duplicates"),
        (reads(0, 20, quality="#"), "base qualities of 3 or less"),
        (reads(0, 3), "no read links it to another (4 sites)"),
        (reads(16, 20), "one genome build"),
        ([], "no alignments in a"),
    ],
)
def test_the_true_cause_of_no_phase_is_named(rows, cause):
    message = run("phase-reads", *variants(), *sam("a", rows), "-q").stderr
    assert cause in message
    assert ("build" in message) == ("build" in cause)


def test_sites_and_samples_that_cannot_be_phased_are_named():
    bam = sam("a", reads(0, 20))
    assert (
        "S has no heterozygous call"
        in run("phase-reads", *variants((2, "A", "C", "./.")), *bam).stderr
    )
    message = run("phase-reads", *variants((2, "A", "<DEL>", "0/1")), *bam).stderr
    assert "symbolic allele" in message
    assert "--fasta" not in message


SPLIT = (2, "A", "C", "0/1"), (5, "T", "C", "0/1"), (5, "T", "A", "0/1")


def test_a_split_genotype_goes_on_opposite_haplotypes():
    expected = ["0|1:2", "1|0:2", "0|1:2"]
    assert phased(*variants(*SPLIT), *sam("a", reads(0, 6, haplotypes=HAPLOTYPES[:1]))) == expected
    Path("fragments").write_text("1 a 1 01 II\n1 b 1 10 II\n2 c 1 0 3 1 II\n")
    assert phased(*variants(*SPLIT), "--fragments", "fragments", "--min-confidence", 0) == expected


def test_a_snp_and_an_indel_may_share_a_haplotype():
    Path("fragments").write_text("1 a 1 000 III\n1 b 1 111 III\n")
    target = variants(*SPLIT[:2], (5, "T", "TG", "0/1"))
    assert phased(*target, "--fragments", "fragments") == ["0|1:2"] * 3


@pytest.mark.parametrize(
    "text", ["1 a 1 001 III\n1 b 1 110 III\n", "1 a 1 012 III\n1 b 1 120 III\n"]
)
def test_a_fragment_calls_the_lower_or_the_higher_allele(text):
    Path("fragments").write_text(text)
    target = variants((2, "A", "C", "0/1"), (5, "A", "C,G", "2/1"), (7, "A", "C,G", "0/2"))
    assert phased(*target, "--fragments", "fragments") == ["0|1:2", "1|2:2", "2|0:2"]


@pytest.mark.parametrize("key", ["HP", "PSL", "PGT"])
def test_an_older_phase_does_not_stay_beside_the_new(key):
    target = variants(*[(x, "A", "C", "1|0:old,er") for x in SITES], keys=f"GT:{key}")
    result = run("phase-reads", *target, *sam("a", reads(0, 20))).stdout
    assert "old,er" not in result
    assert [row[9][:3] for row in parse(result).rows] == [call[:3] for call in ONE_BLOCK]
