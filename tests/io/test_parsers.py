"""Valid input round-trips; mutated input gives a result or an InputError, and nothing else."""

import contextlib
import gzip
import tarfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.io import bgzf
from hapjax.io.fragment_files import read_fragments
from hapjax.io.maps import MapFile
from hapjax.io.output import printable
from hapjax.io.selection import choose_samples, parse_memory, parse_region
from hapjax.io.streams import Source
from hapjax.io.variants import VariantFile
from hapjax.tasks import stored_params
from tests.files import Vcf, study

POINTS = [(1000, 0.5), (25_000, 0.75), (30_000, 0.75), (1_000_000, 2.5)]
MAPS = {
    "plink": (None, "{c} rs{bp} {cm} {bp}"),
    "plink, numeric ids": (None, "{c} {bp} {cm} {bp}"),
    "hapmap": ("Chromosome Position(bp) Rate(cM/Mb) Map(cM)", "chr{c} {bp} 1.5 {cm}"),
    "eagle": ("chr position COMBINED_rate(cM/Mb) Genetic_Map(cM)", "{c} {bp} 1.5 {cm}"),
    "shapeit": ("pos chr cM", "{bp} {c} {cm}"),
    "impute": ("position COMBINED_rate(cM/Mb) Genetic_Map(cM)", "{bp} 1.5 {cm}"),
    "minimac": ("#chr position Genetic_Map(cM)", "{c} {bp} {cm}"),
}
SAVED = {
    "spaces": lambda text: text.encode(),
    "tabs, gzip": lambda text: gzip.compress(text.replace(" ", "\t").encode()),
    "commas, BOM": lambda text: text.replace(" ", ",").encode("utf-8-sig"),
    "semicolons": lambda text: (
        "My map;;\n;;\n" + text.replace(" ", ";").replace(".", ",")
    ).encode(),
    "UTF-16": lambda text: (
        text.upper().replace(" ", "\t").replace("\n", "\r\n\r\n").encode("utf-16")
    ),
}


def map_text(name, with_header=True, points=POINTS):
    header, row = MAPS[name]
    contigs = ["23"] if name == "impute" else ["7", "23"]
    rows = [row.format(c=c, bp=bp, cm=cm + (c == "7")) for c in contigs for bp, cm in points]
    return "\n".join([header] * bool(header and with_header) + rows) + "\n"


@pytest.mark.parametrize("name", MAPS)
def test_every_map_format(tmp_path, name):
    for with_header in (True, False):
        for form, save in SAVED.items():
            (tmp_path / "map").write_bytes(save(map_text(name, with_header)))
            found = (
                MapFile(tmp_path / "map").contig("chrX").at(np.array([13_000, 27_000, 1_999_000]))
            )
            np.testing.assert_allclose(found, [0.625, 0.75, 4.5], err_msg=form)


def test_maps_that_are_refused(tmp_path):
    path = tmp_path / "map"
    for text, contig, fault in (
        (map_text("shapeit", points=[(1000, 2), (2000, 1)]), "7", "line 3: cM decrease"),
        (map_text("shapeit"), "8", "no contig 8"),
        (map_text("plink", points=[(1000, 0), (2000, 0)]), "7", "no genetic length"),
        (map_text("shapeit").replace("1.75", "NA", 1), "7", "line 3"),
    ):
        path.write_text(text)
        with pytest.raises(hj.InputError, match=fault):
            MapFile(path).contig(contig)
    with tarfile.open(tmp_path / "maps.tar.gz", "w:gz") as archive:
        archive.add(path)
    with pytest.raises(hj.InputError, match="archive"):
        MapFile(tmp_path / "maps.tar.gz")


@pytest.mark.parametrize(
    "text", ["a1\nC3", "Sample ID\r\n\r\nA1\r\nc3\r\n", '"A1",x\n"C3",y\n', "F A1\nF C3\n", "C3,A1"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_sample_lists(tmp_path, text, encoding):
    (tmp_path / "list").write_bytes(text.encode(encoding))
    assert choose_samples(str(tmp_path / "list"), ["A1", "B2", "C3"], "file").tolist() == [0, 2]


def test_a_misspelt_first_sample_is_no_title(tmp_path):
    (tmp_path / "list").write_text("A7\nC3\n")
    with pytest.raises(hj.InputError, match="A7"):
        choose_samples(tmp_path / "list", ["A1", "C3"], "file")


@given(
    start=st.integers(1, 10**9),
    length=st.integers(0, 10**9),
    style=st.sampled_from(["{}", "{:,}", " {:_} "]),
)
def test_regions_round_trip(start, length, style):
    region = parse_region(f"chr20:{style.format(start)}-{style.format(start + length)}")
    assert region == parse_region(str(region)) == ("chr20", start, start + length)


def test_typed_sizes():
    assert parse_region("2:1.5Mb-2,5 Mb") == ("2", 1_500_000, 2_500_000)
    assert [parse_memory(x) for x in ("2g", "1,5 GiB", "800MB")] == [2 << 30, 3 << 29, 800 << 20]


@given(st.text(max_size=12) | st.text("0123456789:-,.kMe{} ", max_size=14))
def test_any_typed_text(text):
    assert len(f"{printable(text)}.".splitlines()) == 1
    assert "\t" not in printable(text)
    for parser in (parse_region, parse_memory, lambda x: choose_samples(x, ["a"], "file")):
        with contextlib.suppress(hj.InputError):
            assert text == "-" or parser(text) is not None


def read_calls(path):
    with Source(path) as source:
        return [(chunk.alleles, chunk.phased) for chunk in VariantFile(source).chunks()]


@given(
    st.lists(
        st.tuples(st.integers(-1, 12), st.integers(-2, 12), st.booleans()), min_size=1, max_size=6
    ),
    st.booleans(),
)
def test_calls_round_trip(tmp_path, calls, binary):
    def text(a, b, phased):
        return ("|" if phased else "/").join("." if x == -1 else str(x) for x in (a, b) if x != -2)

    row = ["1", "5", ".", "A", ",".join("C" * i for i in range(1, 13)), ".", ".", ".", "GT"]
    vcf = Vcf([f"s{i}" for i in range(len(calls))], [row + [text(*call) for call in calls]])
    ((alleles, phased),) = read_calls(
        vcf.bcf(tmp_path / "x") if binary else vcf.write(tmp_path / "x")
    )
    assert alleles[0].tolist() == [[a, b] for a, b, _ in calls]
    assert phased[0].tolist() == [p or b == -2 for _, b, p in calls]


@given(st.binary(max_size=300), st.integers(1, 600))
def test_bgzf_round_trips(data, times):
    assert gzip.decompress(bgzf.compress(data * times)) == data * times


SMALL = study(n_panel=3, n_sites=8)[0]
READERS = {
    "vcf": (SMALL.text(), read_calls),
    "map": (map_text("hapmap"), lambda path: MapFile(path).contig("7")),
    "fragments": ("2 9\n1 r 2 011 III\n2 s 4 0 6 1 II\n", lambda path: read_fragments(path, 9)),
    "samples": ("ID\nA1\nC3\n", lambda path: choose_samples(path, ["A1", "C3"], "file")),
    "params": (
        '{"format": "hapjax-params", "version": 1, "ne": 5.0, "mismatch": 0.1}',
        stored_params.load,
    ),
}


@pytest.mark.parametrize("kind", [*READERS, "index"])
@settings(max_examples=150)
@given(
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 3),
            st.binary(max_size=2) | st.sampled_from([b"\t", b"\n", b"9" * 30, b"."]),
        ),
        max_size=3,
    )
)
def test_mutated_files(tmp_path, kind, edits):
    if kind == "index":
        hj.write_index(SMALL.write(tmp_path / "vcf"), tmp_path / "file")
        data, reader = (tmp_path / "file").read_bytes(), hj.read_panel
    else:
        data, reader = READERS[kind][0].encode(), READERS[kind][1]
    for where, length, new in edits:
        at = int(where * len(data))
        data = data[:at] + new + data[at + length :]
    (tmp_path / "file").write_bytes(data)
    try:
        result = reader(tmp_path / "file")
    except hj.InputError:
        assert edits
    else:
        assert kind != "index" or (result.to_array() == SMALL.alleles().reshape(8, -1)).all()
