import numpy as np
import pysam
import pytest

from hapjax.io.alignments import Reads, Variants


@pytest.mark.parametrize(("name", "n_reads"), [("r", 1), ("*", 2)])
def test_parts_of_a_split_read_are_joined_only_by_a_real_name(name, n_reads):
    header = pysam.AlignmentHeader.from_references(["1"], [100])
    reads = Reads(Variants(np.array([5, 50]), ["A", "A"], [("A", "C")] * 2))
    for number, start in enumerate((5, 50)):
        line = f"{name}\t2048\t1\t{start}\t60\t1M\t*\t0\t0\tC\tI"
        reads.add(number, pysam.AlignedSegment.fromstring(line, header), None)
    assert reads.n_reads == n_reads
