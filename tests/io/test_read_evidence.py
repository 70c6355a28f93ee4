"""Likelihoods from PL, from GL and from reads."""

import numpy as np
import pysam
import pytest

from hapjax.io import pileups
from hapjax.io.genotypes import Malformed
from hapjax.io.likelihood_fields import LikelihoodParser
from hapjax.panel.sites import Sites

NOTHING = [[0, 0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("keys", "call", "expected"),
    [
        ("GT:PL", "./.:0,6,60", [[0, 6, 60, 2, 2]]),
        ("PL:DP", "10,13,400:7", [[0, 3, 255, 2, 7]]),
        ("AD:GL", "1,2:-4.1,-0.1,-2.1", [[40, 0, 20, 2, 3]]),
        ("PL:GL", ".:-inf,-0.3,0", [[255, 3, 0, 2, 1]]),
        ("PL", "30,0", [[60, 30, 0, 1, 1]]),
        ("PL", "60,30,33,27,0,31", [[27, 0, 33, 2, 4], [30, 0, 31, 2, 4]]),
        ("GT:PL", "0/1", NOTHING),
        ("GT:PL", "./.:.,.,.", NOTHING),
        ("GT:GL", ".:nan,nan,nan", NOTHING),
        ("GT", "1", [[0, 0, 0, 1, 0]]),
    ],
)
def test_a_call_is_parsed(keys, call, expected):
    text = f".\t{call}".encode()
    found = LikelihoodParser(2, [1]).evidence(keys.encode(), text, len(expected) + 1)
    assert found[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("call", "cause"),
    [("0,x,3", "unreadable PL '0,x,3'"), ("0,1,2,3", "need 3, or 2"), ("0,3,9\t.", "3 calls")],
)
def test_a_bad_call_is_refused(call, cause):
    with pytest.raises(Malformed) as fault:
        LikelihoodParser(2, [0, 1]).evidence(b"PL", f"0,3,9\t{call}".encode(), 2)
    assert cause in fault.value.reason
    assert fault.value.sample == (None if "calls" in cause else 1)


def pileup(*reads):
    """At 13, beside a deletion. A read is name, flag, start, MAPQ, CIGAR, mate, bases and Qs."""
    header = pysam.AlignmentHeader.from_dict({"SQ": [{"SN": "1", "LN": 99}]})
    lines = ("{}\t{}\t1\t{}\t{}\t{}\t=\t{}\t0\t{}\t{}".format(*read.split()) for read in reads)
    snps = pileups.Snps.of(Sites("1", np.array([12, 12]), "..", [("GA", "G"), ("GA", "GC")]))
    records = [pysam.AlignedSegment.fromstring(line, header) for line in lines]
    calls = pileups.base_calls(records, lambda read: 0, snps)
    indel, snp = pileups.evidence(calls.take(pileups.is_known(calls, snps)), snps, 2, 1)
    assert not indel.any()
    return snp.tolist()


ALT = [[25, 3, 0, 2, 1]]


@pytest.mark.parametrize(
    ("reads", "expected"),
    [
        (["r 0 12 60 3M 0 GCT ?5?"], ALT),
        (["r 0 9 60 2S1M1I1M2D1M 0 TTTTTC ?????5"], ALT),
        (["r 0 13 60 1M 0 = 5"], [[0, 3, 25, 2, 1]]),
        (["r 0 13 10 1M 0 C I"], [[13, 3, 0, 2, 1]]),
        (["r 0 13 60 1M 0 C 5", "r 0 13 60 1M 0 C 5"], [[49, 6, 0, 2, 2]]),
        (["r 99 12 60 2M 13 GC ?5", "r 147 13 60 1M 12 C 5"], ALT),
        (["r 99 12 60 2M 13 GA ?+", "r 147 13 60 1M 12 C ?"], ALT),
        (["r 0 12 60 1M1D1M 0 GC ??", "r 0 13 60 1M 0 T ?", "r 0 13 9 1M 0 C ?"], NOTHING),
        ([f"r {flag} 13 60 1M 0 C ?" for flag in (4, 256, 512, 1024)], NOTHING),
    ],
)
def test_reads_are_piled_up(reads, expected):
    assert pileup(*reads) == expected
