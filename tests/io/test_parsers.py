"""Valid input round-trips; mutated input gives a result or an InputError, and nothing else."""

import contextlib
import gzip
import io
import os
import re
import tarfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.io import bgzf
from hapjax.io.fragment_files import read_fragments
from hapjax.io.maps import MapFile
from hapjax.io.output import printable, table
from hapjax.io.selection import choose_samples, parse_memory, parse_region
from hapjax.io.streams import Source
from hapjax.io.variants import VariantFile
from hapjax.io.writer import write_haplotypes
from hapjax.study import parameters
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
    "empty columns": lambda text: text.replace("\n", "\t\t\n").encode(),
    "23.0": lambda text: re.sub(r"\b(7|23)\b", r"\1.0", text.replace("chr2", "2")).encode(),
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


def test_a_whole_rate_is_no_chromosome(tmp_path):
    (tmp_path / "map").write_text("1000000 2.0 0\n1500000 2.0 1\n3000000 2.0 4\n")
    assert MapFile(tmp_path / "map").contig("7").centimorgans.tolist() == [0, 1, 4]


def test_maps_that_are_refused(tmp_path):
    path = tmp_path / "map"
    for text, contig, fault in (
        (map_text("shapeit", points=[(1000, 2), (2000, 1)]), "7", "line 3: cM decrease"),
        (map_text("shapeit"), "8", "no contig 8"),
        (map_text("plink", points=[(1000, 0), (2000, 0)]), "7", "no genetic length"),
        (map_text("shapeit").replace("1.75", "NA", 1), "7", "line 3"),
        (map_text("shapeit").replace(" 1.5\n", "\n", 1), "7", "line 2: a map row lacks"),
        (map_text("shapeit", False).replace(" 1.5\n", "\n", 1), "7", "line 1: a map row lacks"),
        (map_text("shapeit").replace("cM", "Morgans"), "7", "'Morgans'; convert"),
        (map_text("hapmap").replace("(bp)", "(kb)"), "7", "kb.'; convert"),
    ):
        path.write_text(text)
        with pytest.raises(hj.InputError, match=fault):
            MapFile(path).contig(contig)
    with tarfile.open(tmp_path / "maps.tar.gz", "w:gz") as archive:
        archive.add(path)
    with pytest.raises(hj.InputError, match="archive"):
        MapFile(tmp_path / "maps.tar.gz")


@pytest.mark.parametrize(
    "text",
    [
        "C3 A1\nC3 C3",
        "ID_1\tID_2\nF\tA1\nF\tC3",
        "My study\nID\nA1\nC3",
        "a1\nC3",
        "Sample ID\r\n\r\nA1\r\nc3\r\n",
        '"A1",x\n"C3",y\n',
        "F A1\nF C3\n",
        "C3,A1",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_sample_lists(tmp_path, text, encoding):
    (tmp_path / "list").write_bytes(text.encode(encoding))
    assert choose_samples(str(tmp_path / "list"), ["A1", "B2", "C3"], "file").tolist() == [0, 2]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("A7\nC3", "A7"),
        ("sample_7\nC3", "sample_7"),
        ("F A7\nF C3", "A7"),
        ("A7,North Europe\nC3,Asia", "A7"),
        ("ID\nAnn Lee\nC3", "Ann Lee"),
        ("A1,B2\nC3", "columns 1 and 2"),
    ],
)
def test_no_listed_sample_is_passed_over(tmp_path, text, fault):
    (tmp_path / "list").write_text(text)
    with pytest.raises(hj.InputError, match=fault):
        choose_samples(tmp_path / "list", ["A1", "B2", "C3"], "file")


def test_accents_match_in_either_unicode_form():
    assert choose_samples(["Jose\u0301"], ["Jose", "Jos\xe9"], "file").tolist() == [1]


@given(
    start=st.integers(1, 10**9),
    length=st.integers(0, 10**9),
    style=st.sampled_from(["{}", "{:,}", " {:_} "]),
)
def test_regions_round_trip(start, length, style):
    region = parse_region(f"chr20:{style.format(start)}-{style.format(start + length)}")
    assert region == parse_region(str(region)) == ("chr20", start, start + length)


def test_a_name_that_the_locale_lacks_is_escaped(monkeypatch):
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with table(None, ["sample"]) as write:
        write("Jos\xe9")
    assert stream.buffer.getvalue() == b"sample\nJos\\xe9\n"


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


def read_calls(path, region=None):
    with Source(path) as source:
        return [(chunk.alleles, chunk.phased) for chunk in VariantFile(source).chunks(region)]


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


@pytest.mark.parametrize(("keys", "call"), [("DP:GT", "7:0|1"), ("GT:PS", "0|1:100")])
def test_a_last_call_that_is_cut(tmp_path, keys, call):
    rows = [["1", x, ".", "A", "C", ".", ".", ".", keys, call] for x in ("100", "200")]
    path, text = tmp_path / "x", Vcf(["s"], rows).text()
    path.write_text(text[:-1])
    assert read_calls(path)[0][0].tolist() == [[[0, 1]]] * 2
    path.write_text(text[:-3])
    with pytest.raises(hj.InputError, match="cut short"):
        read_calls(path)


def test_bcf_text_need_not_be_utf8(tmp_path):
    vcf = Vcf(["s"], [["1", "5", "cafe", "A", "C", ".", ".", ".", "GT", "./1"]])
    data = gzip.decompress(vcf.bcf(tmp_path / "x").read_bytes())
    (tmp_path / "x").write_bytes(data.replace(b"cafe", b"caf\xe9"))
    assert read_calls(tmp_path / "x")[0][0].tolist() == [[[-1, 1]]]


@pytest.mark.parametrize(
    ("limit", "fault"),
    [
        ("vcf_text.MAX_LINE_BYTES", "a line over 2 bytes"),
        ("records.MAX_POSITION", "is past 2"),
        ("records.MAX_SAMPLES", "more than 2 samples"),
        ("streams.MAX_TEXT_BYTES", "more than 2 bytes"),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, fault):
    monkeypatch.setattr(f"hapjax.io.{limit}", 2)
    with pytest.raises(hj.InputError, match=fault):
        (MapFile if "TEXT" in limit else read_calls)(SMALL.write(tmp_path / "x"))


@pytest.mark.parametrize("name", ["x.bcf", "x.vcf.gz"])
def test_a_region_is_read_by_index_and_damage_in_it_is_refused(tmp_path, name):
    path, calls = tmp_path / name, np.random.default_rng(0).integers(2, size=(3000, 50, 2))
    write_haplotypes(path, "1", np.arange(1, 3001), calls, "s")
    for start, end in ((5, 5), (5, 2500), (2990, 4000)):
        found = read_calls(path, parse_region(f"chr1:{start}-{end}"))
        np.testing.assert_array_equal(np.concatenate([x for x, _ in found]), calls[start - 1 : end])
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)
    os.utime(path, (0, 0))
    with pytest.raises(hj.InputError, match="damaged"):
        read_calls(path, parse_region("1:5-"))


@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 8), st.integers(0, 1), st.integers(0, 93)), min_size=1),
        min_size=1,
    )
)
def test_fragments_round_trip(tmp_path, reads):
    lines = (
        f"{len(calls)} r {' '.join(f'{site + 1} {allele}' for site, allele, _ in calls)} "
        f"{''.join(chr(33 + phred) for *_, phred in calls)}\n"
        for calls in reads
    )
    (tmp_path / "x").write_text("".join(lines))
    found = read_fragments(tmp_path / "x", 9)
    np.testing.assert_allclose(
        np.stack([found.read, found.record, found.allele, -10 * np.log10(found.error)], axis=1),
        [(i, *call) for i, calls in enumerate(reads) for call in calls],
    )


@pytest.mark.parametrize("text", ["1 r 2 011 III\n1 s 4 01", "4 9\n1 r 2 011\n"])
def test_fragments_that_are_cut_short(tmp_path, text):
    (tmp_path / "x").write_text(text)
    with pytest.raises(hj.InputError, match="cut short"):
        read_fragments(tmp_path / "x", 9)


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
        parameters.load,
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
