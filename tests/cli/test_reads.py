from pathlib import Path

import numpy as np
import pysam
import pytest

from hapjax.io import bgzf
from hapjax.io.alignments import AlignmentFile
from hapjax.io.allele_calls import AlleleCaller
from hapjax.io.fasta import Fasta
from hapjax.io.molecules import SampleReads
from hapjax.io.streams import BGZF_EOF, Source
from tests.files import Vcf, parse, refusal, run

LENGTH = 1200


class Genome:
    """Two samples with SNPs, an insertion and a deletion, and their error-free reads."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.reference = "".join(self.rng.choice(list("ACGT"), LENGTH))
        self.sites = [
            (p, self.reference[p], "ACGT"["ACGT".index(self.reference[p]) - 1])
            for p in range(100, 1100, 50)
        ]
        self.sites[5] = 350, self.reference[350], self.reference[350] + "GATC"
        self.sites[9] = 550, self.reference[550:554], self.reference[550]
        self.truth = self.rng.integers(2, size=(2, len(self.sites)))
        rows = [
            ["1", str(p + 1), ".", r, a, "9", ".", "X=1", "GT:DP", "0/1:5", "0/1:6"]
            for p, r, a in self.sites
        ]
        self.vcf = Vcf(
            ["a", "b"], [["1", "5", ".", "A", "C", ".", ".", ".", "GT", "1/1", "0/1/1"], *rows]
        )
        self.vcf.write("in.vcf")
        Path("ref.fa").write_text(f">1\n{self.reference}\n")

    def read(self, header, sample, copy, start, end):
        read, bases, cigar, at = pysam.AlignedSegment(header), "", [], start
        for (position, ref, alt), allele in zip(self.sites, self.truth[sample] ^ copy, strict=True):
            if allele and start <= position < end - 5:
                bases += self.reference[at:position] + alt
                cigar += [(0, position + 1 - at), (1, len(alt) - 1), (2, len(ref) - 1)]
                at = position + len(ref)
        read.query_sequence = bases + self.reference[at:end]
        read.cigartuples = [step for step in [*cigar, (0, end - at)] if step[1]]
        read.query_name, read.reference_id, read.reference_start, read.mapping_quality = (
            "same",
            0,
            start,
            60,
        )
        read.set_tags([("RG", "ab"[sample]), ("XH", copy)])
        return read

    def write(self, path, spans, mode="wb", contig="1", groups=True, edit=lambda read, i: None):
        header = {
            "SQ": [{"SN": contig, "LN": LENGTH}],
            "RG": [{"ID": x, "SM": x} for x in "ab" * groups],
        }
        with pysam.AlignmentFile(path, mode, header=header, reference_filename="ref.fa") as file:
            for i, span in enumerate(spans):
                for sample, copy in np.ndindex(1 + groups, 2):
                    edit(read := self.read(file.header, sample, copy, *span), i)
                    file.write(read)
        return path


SPANS = [(start, start + 300) for start in range(20, 900, 50)]


@pytest.mark.parametrize("mode", ["wb", "wc"])
def test_snps_and_indels_of_two_samples(mode):
    genome = Genome()
    run(
        "phase-reads",
        "--target",
        "in.vcf",
        "--bam",
        genome.write("reads", SPANS, mode),
        "--fasta",
        "ref.fa",
        "-o",
        "out.vcf.gz",
        "--tagged",
        "tagged.bam",
    )
    first, *rows = parse("out.vcf.gz").rows
    assert first == genome.vcf.rows[0]
    assert all(row[5:9] == ["9", ".", "X=1", "GT:DP:PS:PQ"] for row in rows)
    for sample, truth in enumerate(genome.truth):
        assert [int(row[9 + sample][0]) for row in rows] == (truth ^ truth[0]).tolist()
        assert {row[9 + sample].split(":")[2] for row in rows} == {"101"}
    with pysam.AlignmentFile("tagged.bam") as file:
        for read in file:
            turned = genome.truth["ab".index(read.get_tag("RG")), 0]
            assert (read.get_tag("HP"), read.get_tag("PS")) == (
                1 + (read.get_tag("XH") ^ turned),
                101,
            )


@pytest.mark.parametrize("kind", ["pair", "supplementary", "repeated name"])
def test_only_partners_are_joined(kind):
    def edit(read, i):
        read.query_name = f"copy{read.get_tag('XH')}"
        if kind == "pair":
            read.flag, read.next_reference_id, read.next_reference_start = (
                1 + 64 * (i + 1),
                0,
                [720, 80][i],
            )
        elif kind == "supplementary":
            read.is_supplementary = bool(i)
            read.set_tag("SA", "1,1,+,10M,60,0;")

    bam = Genome().write("reads", [(80, 180), (720, 820)], contig="chr1", groups=False, edit=edit)
    assert "--samples" in refusal("phase-reads", "--target", "in.vcf", "--bam", bam)
    rows = parse(
        run("phase-reads", "--target", "in.vcf", "--bam", bam, "--samples", "a").stdout
    ).rows
    assert len({row[9].split(":")[2] for row in rows if "|" in row[9]}) == 1 + (
        kind == "repeated name"
    )


def test_reads_that_do_not_fit_are_explained():
    genome, command = Genome(), ("phase-reads", "--target", "in.vcf", "--bam")
    assert "other contigs" in refusal(*command, genome.write("other", SPANS, contig="2"))
    assert "--fasta" in refusal(*command, genome.write("cram", SPANS, "wc"))
    assert "indels need --fasta" in run(*command, genome.write("bam", SPANS)).stderr
    Path("cut").write_bytes(Path("bam").read_bytes()[:-40])
    assert "cut short" in refusal(*command, "cut")
    Path("cut").write_bytes(Path("cram").read_bytes()[:-38])
    assert "cut short" in refusal(*command, "cut", "--fasta", "ref.fa")
    assert "standard output" in refusal(*command, "bam", "--tagged", "-")


def collected(genome, lines):
    """The read, site and allele of each call in SAM lines."""
    header = f"@SQ\tSN:1\tLN:{LENGTH}\n@RG\tID:g\tSM:a\n@CO\n"
    Path("sam").write_text(header + "".join("\t".join(map(str, line)) + "\n" for line in lines))
    positions, refs, alts = zip(*genome.sites, strict=True)
    caller = AlleleCaller(np.array(positions) + 1, refs, list(zip(refs, alts, strict=True)))
    reads = SampleReads()
    with Source("sam") as source, Fasta("ref.fa") as fasta:
        caller.realign_against(fasta, "1")
        for alignment in AlignmentFile(source, None):
            reads.add(alignment, caller.calls(alignment.record))
    return np.transpose(reads.columns()[:3]).tolist()


@pytest.mark.parametrize(("gap", "start", "length"), [("N", 352, 40), ("D", 320, 60)])
def test_a_gap_across_an_indel_calls_neither_allele(gap, start, length):
    genome = Genome()
    bases = genome.reference[290:start] + genome.reference[start + length : 410]
    cigar = f"{start - 290}M{length}{gap}{410 - start - length}M"
    line = ["r", 0, 1, 291, 60, cigar, "*", 0, 0, bases, "*"]
    assert collected(genome, [line]) == [[0, 4, 0], [0, 6, 0]]


def test_a_supplementary_alignment_joins_its_pair():
    genome = Genome()
    lines = [
        ["r", flag, 1, start, 60, "20M", "=", mate, 0, genome.reference[start - 1 :][:20], "*", *sa]
        for flag, start, mate, *sa in (
            (65, 91, 191, "SA:Z:1,691,+,20M,60,0;"),
            (129, 191, 91),
            (2048 + 65, 691, 191, "SA:Z:1,91,+,20M,60,0;"),
        )
    ]
    assert collected(genome, lines) == [[0, 0, 0], [0, 2, 0], [0, 12, 0]]


def test_read_groups_are_found_in_an_untidy_header():
    text = b"@HD\tVN:1.0\n@HD\tVN:1.0\n@PG\tID:x\tsome words\n@RG\tID:g\tSM:a\t\n"
    data = b"BAM\1" + len(text).to_bytes(4, "little") + text + bytes(4)
    Path("bam").write_bytes(bgzf.compress(data) + BGZF_EOF)
    with Source("bam") as source:
        assert AlignmentFile(source, None).sample_of == {"g": "a"}


@pytest.mark.parametrize(
    "text",
    [
        "1 r 2 011 III\n2 s 4 0 6 1 II\n",
        "3 21\r\n1 r 2 011\r\n\r\n2 s 4 0 6 1\r\n",
        "1 r 0 -1 -1 2 011 III\n2 s 0 -1 -1 4 0 6 1 II",
    ],
)
def test_fragment_forms_and_blocks(text):
    Genome()
    Path("fragments").write_text(text, newline="")
    result = run(
        "phase-reads",
        "--target",
        "in.vcf",
        "--fragments",
        "fragments",
        "--samples",
        "b",
        "--blocks",
        "blocks",
    )
    assert [row[10][:3] for row in parse(result.stdout).rows[1:6]] == [
        "0|1",
        "1|0",
        "1|0",
        "0/1",
        "0|1",
    ]
    head, *lines, end = Path("blocks").read_text().splitlines()
    assert (head, end) == ("BLOCK: offset: 2 len: 5 phased: 4 SPAN: 200 fragments 2", "******** ")
    assert [len(line.split("\t")) for line in lines] == [11] * 4


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("x r 2 01", "number of runs"),
        ("2 r 2 01", "fields"),
        ("1 r 0 01", "counted from 1"),
        ("1 r 2 0A", "alleles"),
        ("1 r 2 01 I", "qualities"),
        ("1 r 21 01", "VCF has 21"),
    ],
)
def test_a_malformed_fragment_is_named(line, fault):
    Genome()
    Path("fragments").write_text(f"1 r 2 01\n{line}\n")
    message = refusal(
        "phase-reads", "--target", "in.vcf", "--fragments", "fragments", "--samples", "a"
    )
    assert "line 2" in message
    assert fault in message


def test_real_fosmids_beat_hapcut2(peer_files):
    chr20 = peer_files / "fosmid" / "chr20"
    run(
        "phase-reads",
        "--target",
        f"{chr20}.unphased.vcf.gz",
        "--fragments",
        f"{chr20}.fragments.gz",
        "-o",
        "out.vcf.gz",
    )
    lines = run("compare", "--truth", f"{chr20}.truth.vcf.gz", "out.vcf.gz").stdout.splitlines()
    (switches, pairs), (flips, _) = (
        map(int, x.split("\t")[2:]) for x in lines if x.startswith(("long", "flips"))
    )
    assert switches + flips < 260  # It is 296 with --no-polish, and 303 for HapCUT2.
    assert pairs >= 29_298
