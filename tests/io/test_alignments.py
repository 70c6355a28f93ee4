"""Alignments as the SAM specification allows them."""

import os
import socket

import numpy as np
import pysam
import pytest

from hapjax.core.errors import InputError
from hapjax.io.alignments import AlignmentFile
from hapjax.io.allele_calls import AlleleCaller, AlleleCalls
from hapjax.io.fasta import Fasta
from hapjax.io.molecules import Alignment, SampleReads
from hapjax.io.streams import Source

GENOME = "GCTAGCTTGACCGTAGGCTCATCGGATCCTAGCATGCAAGTCGATC"
HEADER = pysam.AlignmentHeader.from_references(["1"], [len(GENOME)])


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REF_PATH", "")


def record(name="r", flag=0, start=1, cigar="1M", mate=0, bases="C", qualities="*"):
    fields = name, flag, 1, start, 60, cigar, "=" if mate else "*", mate, 0, bases, qualities
    return pysam.AlignedSegment.fromstring("\t".join(map(str, fields)), HEADER)


def fasta_of(name, **contigs):
    with open(name, "w") as file:  # noqa: PTH123
        file.writelines(f">{contig}\n{bases}\n" for contig, bases in contigs.items())
    return Fasta(name)


def calls(read, genome=GENOME):
    """(site, allele, Phred score) at the SNP C>A at 2, and the deletion CAT>C at 20."""
    caller = AlleleCaller(np.array([2, 20]), ["C", "CAT"], [("C", "A"), ("CAT", "C")])
    with fasta_of("ref.fa", one=genome) as fasta:
        caller.realign_against(fasta, "one")
        found = caller.calls(read)
    return [] if found is None else list(map(tuple, np.transpose(found).tolist()))


@pytest.mark.parametrize("cigar", ["3S", "3I", "1S2I", "2H3S", "1S1P2I", "3S0M", "3S2D", "*"])
def test_a_read_with_no_aligned_base_says_nothing(cigar):
    assert calls(record(start=2, cigar=cigar, bases="CCC")) == []


@pytest.mark.parametrize(
    ("cigar", "bases", "expected"),
    [
        ("46M", "=" * 46, [(0, 0, 15), (1, 0, 16)]),
        ("2S1=1X18=2D24=", "TT=A" + "=" * 42, [(0, 1, 15), (1, 1, 16)]),
    ],
)
def test_an_equals_sign_is_the_reference_base(cigar, bases, expected):
    assert calls(record(cigar=cigar, bases=bases)) == expected


@pytest.mark.parametrize(("qualities", "phred"), [("!!!", 15), ("I!I", 0), ("!5!", 20)])
def test_qualities_that_are_all_zero_are_unstated(qualities, phred):
    assert calls(record(cigar="3M", bases="GAT", qualities=qualities)) == [(0, 1, phred)]


def test_an_iupac_code_stands_for_its_bases():
    read = record(cigar="46M", bases=GENOME)
    for codes in ("CRT", "YAW", "crt", "NNN"):
        assert calls(read, GENOME[:19] + codes + GENOME[22:])[1] == (1, 0, 16)
    with pytest.raises(InputError, match=r"is CAT, but the FASTA file ref\.fa has CYT"):
        calls(read, GENOME[:19] + "CYT" + GENOME[22:])


FIRST, LAST, SUPPLEMENTARY = 65, 129, 2048


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([("r", SUPPLEMENTARY, 5, 0), ("r", SUPPLEMENTARY, 9, 0)], [0, 0]),
        ([("*", SUPPLEMENTARY, 5, 0), ("*", SUPPLEMENTARY, 9, 0)], [0, 1]),
        ([("r", FIRST, 5, 0), ("r", LAST, 9, 0)], [0, 0]),
        ([("r", LAST, 5, 9), ("r", FIRST, 9, 0)], [0, 0]),
        ([("r", FIRST, 5, 0), ("r", LAST, 9, 5)], [0, 0]),
        ([("r", 1, 5, 0), ("r", 1, 9, 0)], [0, 0]),
        ([("r", FIRST, 5, 0), ("r", FIRST, 9, 0)], [0, 1]),
        (
            [("r", FIRST, 5, 0), ("r", LAST, 6, 0), ("r", FIRST, 8, 0), ("r", LAST, 9, 0)],
            [0, 0, 1, 1],
        ),
        (
            [("r", FIRST, 5, 8), ("r", FIRST, 6, 9), ("r", LAST, 8, 5), ("r", LAST, 9, 6)],
            [0, 1, 0, 1],
        ),
    ],
)
def test_which_alignments_are_one_read(parts, expected):
    reads = SampleReads()
    for number, (name, flag, start, mate) in enumerate(parts):
        alignment = Alignment(0, number, "1", None, record(name, flag, start, mate=mate))
        reads.add(alignment, AlleleCalls(*np.ones((3, 1), int)))
    assert reads.columns()[0].tolist() == expected


def write_cram(address=None, used="a"):
    """Of the contigs a and b, with a read on those that are `used`."""
    fasta_of("own.fa", a=GENOME, b=GENOME).close()
    contigs = [{"SN": x, "LN": len(GENOME), "UR": address or "file:absent.fa"} for x in "ab"]
    with pysam.AlignmentFile("in.sam", "w", header={"SQ": contigs}) as file:
        for contig in used:
            line = f"r\t0\t{contig}\t1\t60\t46M\t*\t0\t0\t{GENOME}\t*"
            file.write(pysam.AlignedSegment.fromstring(line, file.header))
    pysam.view("-C", "-T", "own.fa", "-o", "first.cram", "in.sam", catch_stdout=False)
    with pysam.AlignmentFile("first.cram", reference_filename="own.fa") as file:
        header = file.header.to_dict()
    for line, contig in zip(header["SQ"], contigs, strict=True):
        line["UR"] = contig["UR"]
    with pysam.AlignmentFile("header.sam", "w", header=header):
        pass
    pysam.reheader("-i", "-P", "header.sam", "first.cram", catch_stdout=False)
    return "first.cram"


def sequences(cram, **contigs):
    with Source(cram) as source, fasta_of(f"{'_'.join(contigs)}.fa", **contigs) as fasta:
        return [alignment.record.query_sequence for alignment in AlignmentFile(source, fasta)]


def test_a_wrong_reference_is_blamed_for_a_sound_cram():
    cram = write_cram()
    assert sequences(cram, a=GENOME.lower()) == [GENOME]
    with pytest.raises(InputError, match=r"a_c\.fa is not the reference.*contig a has other bases"):
        sequences(cram, a=GENOME.replace("GACC", "TTTT"), c=GENOME)
    with pytest.raises(InputError, match=r"chra\.fa lacks the contig a,"):
        sequences(cram, chra=GENOME)


@pytest.mark.parametrize("prefix", ["", "file:"])
def test_a_reference_is_never_downloaded(prefix):
    """Newer htslibs refuse a URL themselves, so the file must be refused before it is decoded."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        cram = write_cram(f"{prefix}http://127.0.0.1:{server.getsockname()[1]}/ref.fa")
        assert sequences(cram, a=GENOME) == [GENOME]
        assert os.environ["REF_PATH"] == os.devnull
        with (
            Source(cram) as source,
            fasta_of("b.fa", b=GENOME) as fasta,
            pytest.raises(InputError, match="lacks the contig a,"),
        ):
            AlignmentFile(source, fasta)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
