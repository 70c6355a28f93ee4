"""Variant files as people bring them: the same result as a clean one, or one clear message."""

import gzip
import re
from pathlib import Path

import pytest

from hapjax.io import bgzf
from hapjax.io.headers import header_text
from hapjax.io.streams import BGZF_EOF
from tests import files
from tests.files import Vcf, parse, refusal, run, site


def bgzipped(vcf):
    return bgzf.compress(vcf.text().encode()) + BGZF_EOF


def with_calls(vcf, change, keys="GT"):
    for row in (vcf := vcf.copy()).rows:
        row[8:] = [keys, *map(change, row[9:])]
    return vcf


NUMERIC_PS = b'##FORMAT=<ID=PS,Number=1,Type=Integer,Description="Phase set">'
FORMS = {
    "gzip": lambda v: gzip.compress(v.text().encode()),
    "bgzip": bgzipped,
    "bcf": lambda v: v.bcf(Path("x")).read_bytes(),
    "plain bcf": lambda v: gzip.decompress(v.bcf(Path("x")).read_bytes()),
    "gzipped bcf": lambda v: gzip.compress(v.bcf(Path("x")).read_bytes()),
    "bom": lambda v: v.text().encode("utf-8-sig"),
    "utf-16": lambda v: v.text().encode("utf-16"),
    "crlf": lambda v: v.text().replace("\n", "\r\n").encode(),
    "blank lines": lambda v: v.text().replace("\n", "\n\n").encode(),
    "no last newline": lambda v: v.text()[:-1].encode(),
    "no contig lines": lambda v: re.sub("##contig.*\n", "", v.text()).encode(),
    "undeclared": lambda v: v.text().replace("PASS\t.", "odd\tX=1;Y").encode(),
    "leading marks": lambda v: with_calls(v, lambda x: "|" + x).text().encode(),
    "text PS": lambda v: with_calls(v, lambda x: x + ":PATMAT", "GT:PS").text().encode(),
    "text PS, declared a number": lambda v: FORMS["text PS"](v).replace(
        b"#CHROM", b"%b\n#CHROM" % NUMERIC_PS
    ),
    "GT last": lambda v: with_calls(v, lambda x: "7:" + x, "DP:GT").text().encode(),
    "lower case": lambda v: v.text().replace("\tA\tC\t", "\ta\tc\t").encode(),
    "chr": lambda v: v.text().replace("\n20\t", "\nchr20\t").replace("ID=20", "ID=chr20").encode(),
}


def numbers(command, ref, target):
    text = run(command, "--ref", ref, "--target", target).stdout
    if command == "score":
        return [row["log_likelihood"] for row in files.table(text)]
    return [row[9:] for row in parse(text).rows]


@pytest.mark.parametrize("command", ["score", "impute"])
def test_every_form_gives_the_same_result(study, command):
    panel, _, array = study
    expected = numbers(command, "panel.vcf", "array.vcf")
    for name, form in FORMS.items():
        Path("ref.txt").write_bytes(form(panel))
        Path("target.bcf").write_bytes(form(array))
        assert numbers(command, "ref.txt", "array.vcf") == expected, name
        assert numbers(command, "panel.vcf", "target.bcf") == expected, name


def test_every_form_can_be_phased_and_written_as_bcf(study):
    for name, form in FORMS.items():
        Path("target").write_bytes(form(study[2]))
        run("phase", "--target", "target", "-o", "out.bcf")
        rows = files.table(run("compare", "--truth", "array.vcf", "out.bcf").stdout)
        values = {row["metric"]: float(row["value"]) for row in rows}
        assert (values["concordance"], values["switch_error"]) == (1, 0), name


def test_standard_input_and_zarr(study):
    pytest.importorskip("zarr")
    panel, _, array = study
    expected = run("score", "--ref", "panel.vcf", "--target", "array.vcf").stdout
    assert (
        run("score", "--ref", "panel.vcf", "--target", "-", input=bgzipped(array)).stdout
        == expected
    )
    for name, vcf in (("panel", panel), ("array", array)):
        files.zarr_store(f"{name}.vcz", vcf)
    assert run("score", "--ref", "panel.vcz", "--target", "array.vcz").stdout == expected


def changed(vcf, row, column, value):
    vcf = vcf.copy()
    vcf.rows[row][column] = value
    return vcf.text().encode()


FAULTS = {
    "cut short: it lacks": lambda v: bgzipped(v)[: -len(BGZF_EOF)],
    "cut short: its compressed": lambda v: gzip.compress(v.text().encode())[:-20],
    "cut short in its last": lambda v: v.text().encode()[:-3],
    "cut short": lambda v: gzip.decompress(v.bcf(Path("x")).read_bytes())[:-3],
    "is empty": lambda v: b"",
    "no #CHROM": lambda v: b"hello\n",
    "bare CR": lambda v: v.text().replace("\n", "\r").encode(),
    "no records": lambda v: Vcf(v.samples, []).text().encode(),
    "no samples": lambda v: Vcf([], [row[:8] for row in v.rows]).text().encode(),
    "no GT": lambda v: with_calls(v, lambda x: "3", "DP").text().encode(),
    "duplicate sample": lambda v: Vcf(["a"] * len(v.samples), v.rows).text().encode(),
    "20:1 is not sorted": lambda v: changed(v, 3, 1, "1"),
    "earlier contig": lambda v: changed(v, 3, 0, "21"),
    "beyond its 1 ALT": lambda v: changed(v, 3, 10, "0|2"),
    "unreadable genotype": lambda v: changed(v, 3, 10, "0|x"),
    "calls for": lambda v: changed(v, 3, 10, "0|0\t0|0"),
    "not a whole number": lambda v: changed(v, 3, 1, "1e5"),
    "limit is 127": lambda v: changed(v, 3, 4, ",".join("C" * i for i in range(1, 130))),
}
READERS = [
    *(
        f"{name} --ref panel.vcf --target bad"
        for name in ("score", "paint", "surface", "thread", "fit", "impute", "check")
    ),
    "score --ref bad --target array.vcf",
    "index bad -o out.hjx",
    "phase --target bad",
    "phase-reads --target bad --bam none.bam",
    "compare --truth truth.vcf bad",
]


@pytest.mark.parametrize("message", FAULTS)
def test_every_command_refuses_a_faulty_file(study, message):
    Path("bad").write_bytes(FAULTS[message](study[2]))
    for command in READERS:
        text = refusal(*command.split())
        assert message in text, command
        assert "bad" in text, command


@pytest.mark.parametrize(("call", "fault"), [("0/1", "unphased"), (".|0", "missing")])
def test_an_incomplete_panel_is_refused_or_trimmed(study, call, fault):
    panel = study[0]
    Path("bad").write_bytes(changed(panel, 5, 11, call))
    arguments = "impute", "--ref", "bad", "--target", "array.vcf"
    assert re.search(f"20:{panel.rows[5][1]}, sample P2, has an? {fault}", refusal(*arguments))
    assert len(parse(run(*arguments, "--drop-incomplete").stdout).rows) == len(panel.rows) - 1


def test_no_overlap_describes_both_files(study):
    array = study[2].copy()
    for contig, shift in (("20", 10**6), ("7", 0)):
        Vcf(array.samples, [[contig, str(int(r[1]) + shift), *r[2:]] for r in array.rows]).write(
            "far.vcf"
        )
        text = refusal("impute", "--ref", "panel.vcf", "--target", "far.vcf")
        assert all(part in text for part in ("120 records", "30 records", "genome build"))


def test_many_contigs_and_regions(study):
    for name, vcf, order in (
        ("ref", study[0], ["2L", "chrX"]),
        ("target", study[2], ["X", "2L", "3"]),
    ):
        Vcf(vcf.samples, [[contig, *row[1:]] for contig in order for row in vcf.rows]).write(name)
    rows = parse(run("impute", "--ref", "ref", "--target", "target").stdout).rows
    assert [row[0] for row in rows] == ["X"] * 120 + ["2L"] * 120 + ["3"] * 30
    assert [row[1:] for row in rows[:120]] == [row[1:] for row in rows[120:240]]
    start, end = int(rows[10][1]), int(rows[50][1])
    part = run(
        "impute", "--ref", "ref", "--target", "target", "--region", f"CHR2l:{start:,}–{end:,}"
    )
    assert [row[:5] for row in parse(part.stdout).rows] == [row[:5] for row in rows[130:171]]
    assert "no records in the region" in refusal(
        "score", "--ref", "ref", "--target", "target", "--region", "9"
    )


def test_ploidy_and_missing_calls_are_kept_or_filled(study):
    panel, _, array = (vcf.copy() for vcf in study)
    for row in panel.rows:
        row[9] = row[9][0]
    for i, row in enumerate(array.rows):
        row[9], row[10] = row[9][0], row[10][0] if i >= 15 else row[10]
    array.rows[2][9:] = [".", "./.", ".", "./1"]
    arguments = "--ref", panel.write("ref"), "--target", array.write("target")
    for command in ("impute", "phase"):
        rows = {
            row[1]: [cell.split(":")[0] for cell in row[9:]]
            for row in parse(run(command, *arguments).stdout).rows
        }
        assert all(re.fullmatch(r"[01]", calls[0]) for calls in rows.values())
        assert all(re.fullmatch(r"[01]\|[01]", x) for calls in rows.values() for x in calls[2:])
        assert [len(rows[row[1]][1]) for row in array.rows] == [3] * 15 + [1] * 15
        assert "1" in rows[array.rows[2][1]][3]
    assert [row["haplotype"] for row in files.table(run("score", *arguments).stdout)] == list(
        "1121212"
    )
    rows = parse(run("impute", *arguments, "--fields", "HDS,GP,DS").stdout).rows
    assert [[len(x.split(",")) for x in rows[1][i].split(":")] for i in (9, 11)] == [
        [1, 1, 1, 2],
        [1, 1, 2, 3],
    ]


PANEL = [
    site(10, "A", "C,G", "0|1", "2|0"),
    site(20, "A", "C", "0|1", "0|0"),
    site(20, "A", "G", "0|0", "1|0"),
    site(30, "A", "AT", "0|1", "0|0"),
    site(30, "A", "G", "1|0", "0|0"),
    site(30, "A", "G", "1|0", "0|0"),
    site(40, "A", "T", "0|1", "0|0"),
    site(50, "AT", "A,ATT", "0|1", "2|0"),
    site(60, "C", "T", "0|1", "0|0"),
]


@pytest.mark.parametrize(
    ("records", "expected", "reason", "options"),
    [
        ([site(10, "A", "G", "1|0"), site(10, "A", "C", "0|1")], ["10 C,G 2|1"], "split", []),
        ([site(10, "A", "G,C", "1|2")], ["10 C,G 2|1"], "reordered", []),
        ([site(20, "A", "C,G", "2|1")], ["20 C 0|1", "20 G 1|0"], "joined", []),
        ([site(30, "A", "G", "1|1"), site(30, "A", "G", "0|0")], ["30 G 1|1"], "duplicate", []),
        ([site(50, "A", "AT", "1|0")], ["50 A,ATT 2|0"], "split", []),
        ([site(60, "T", "C", "0|1")], ["60 T 1|0"], "swapped", []),
        ([site(40, "T", "A", "0|1")], ["40 T 1|0"], "swapped", []),
        ([site(60, "G", "A", "0|1")], ["60 A 0|1 only"], "opposite strand", []),
        ([site(60, "G", "A", "0|1")], ["60 T 0|1"], "opposite strand", ["--fix-strand"]),
        (
            [site(40, "T", "A", "0|1"), site(60, "G", "A", "0|1")],
            ["40 A 0|1 only", "60 T 0|1"],
            "A/T",
            ["--fix-strand"],
        ),
        ([site(30, "AT", "A", "0|1")], ["30 A 0|1 only"], "alleles differ", []),
        ([site(30, "I", "D", "0|1")], ["30 AT 1|0"], "I/D", []),
        ([site(60, "C", ".", "0|0")], ["60 T 0|0"], "no ALT", []),
        ([site(60, "C", "T,<NON_REF>,*", "1|0")], ["60 T 1|0"], "recoded", []),
        ([site(60, "C", "T,G", "1|1")], ["60 T 1|1", "60 G 0|0 only"], "recoded", []),
        ([site(60, "C", "<DEL>", "1|0")], ["60 <DEL> 1|0 only"], "symbolic", []),
        (
            [site(5, "C", ".", "0|0"), site(99, "C", "G", ".|.")],
            ["5 . 0|0 only", "99 G .|. only"],
            "not in the panel",
            [],
        ),
    ],
)
def test_matching_by_position_and_alleles(records, expected, reason, options):
    anchor = site(25, "A", "C", "0|0", "0|1")
    Vcf(["a", "b"], sorted([*PANEL, anchor], key=lambda row: int(row[1]))).write("ref")
    Vcf(["t"], sorted([*records, anchor[:-1]], key=lambda row: int(row[1]))).write("target")
    arguments = "--ref", "ref", "--target", "target", *options
    result = run("impute", *arguments, "--report", "sites.tsv")
    rows = [row for row in parse(result.stdout).rows if row[1] != "25"]
    assert sum("ONLY" not in row[7] for row in rows) == len(PANEL) - 1
    typed = [
        f"{r[1]} {r[4]} {r[9][:3]}" + " only" * ("ONLY" in r[7]) for r in rows if "TYPED" in r[7]
    ]
    assert typed == expected
    account = result.stderr[result.stderr.index("Target sites") :]
    assert reason in account
    assert run("check", *arguments).stderr.endswith(account)
    assert len(files.table(Path("sites.tsv").read_text())) == len(records) + 2


@pytest.mark.parametrize(
    ("records", "reasons"),
    [
        ([site(60, "T", "C,<NON_REF>", "0|1")], ["swapped"]),
        ([site(60, "G", "A,<NON_REF>", "0|1")], ["opposite"]),
        ([site(40, "T", ".", "0|0")], ["no ALT"]),
        ([site(40, "T", ".", "0|0"), site(60, "G", "A", "0|1")], ["A/T", "opposite"]),
        ([site(40, "A", ".", "0|0"), site(60, "G", "A", "0|1")], ["no ALT", "opposite"]),
        ([site(40, "T", "A,*", "0|1"), site(60, "G", "A", "0|1")], ["A/T", "opposite"]),
        (
            [site(30, "G", "A", "0|1"), site(40, "A", "T", "0|1"), site(60, "G", "A", "0|1")],
            ["swapped", "A/T", "opposite"],
        ),
    ],
)
def test_the_strand_is_never_guessed(records, reasons):
    ref, target = Vcf(["a", "b"], PANEL).write("ref"), Vcf(["t"], records).write("target")
    run("check", "--ref", ref, "--target", target, "--fix-strand", "--report", "sites.tsv")
    rows = [row for row in files.table(Path("sites.tsv").read_text()) if row["file"] == "target"]
    for row, reason in zip(rows, reasons, strict=True):
        assert reason in row["reason"]


def test_names_cannot_add_a_line_or_a_column(study):
    array = study[2].copy()
    array.rows[0][2] = "a\rb\x0bc"
    run("check", "--ref", "panel.vcf", "--target", array.write("odd"), "--report", "sites.tsv")
    rows = files.table(Path("sites.tsv").read_text())
    assert (len(rows), rows[0]["id"]) == (30, r"a\rb\x0bc")
    assert header_text([], ["a\tb\nc"]).endswith(b"FORMAT\ta\\tb\\nc\n")


def test_the_map_is_checked_or_its_absence_is_said(study):
    arguments = "check", "--ref", "panel.vcf", "--target", "array.vcf"
    assert "1 cM/Mb" in run(*arguments).stderr
    Path("map").write_text("chr20 . 0 1\nchr20 . 2 1000000\n")
    assert "cM/Mb" not in run(*arguments, "--map", "map").stderr
    Path("map").write_text("7 . 0 1\n7 . 2 1000000\n")
    assert "no contig 20" in refusal(*arguments, "--map", "map")


def test_a_header_sizes_no_allocation(study):
    Path("huge").write_bytes(b"BCF\2\2\xff\xff\xff\xff##fileformat=VCFv4.2\n")
    assert "impossible size" in refusal("index", "huge", "-o", "out.hjx")


def test_one_typed_site_or_none_gives_a_warning_and_a_low_r2(study, monkeypatch):
    monkeypatch.setattr("hapjax.study.windows.MAX_SITES", 60)
    array = Vcf(study[2].samples, study[2].rows[:1])
    array.rows[0][9:] = ["0|0"] * 4
    result = run("impute", "--ref", "panel.vcf", "--target", array.write("one"))
    assert "one typed site" in result.stderr
    assert "no typed site" in result.stderr
    assert all(";R2=0.0000;" in row[7] for row in parse(result.stdout).rows)
