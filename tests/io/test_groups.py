"""Tables of samples and groups, as people save them."""

import pytest

from hapjax import InputError
from hapjax.io.groups import read_groups

SAMPLES = ["HG1", "HG2", "HG3", "HG4"]
PLAIN = "HG1\tAFR\nHG2\tEUR\nHG3\tAFR\nHG4\tEUR\n"


@pytest.fixture
def read(tmp_path):
    def of_text(text, encoding="utf-8"):
        (tmp_path / "groups").write_bytes(text.encode(encoding))
        return read_groups(tmp_path / "groups", SAMPLES)

    return of_text


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\t", "   ").replace("\n", " \r\n\r\n"),
        "\ufeffsep=;\nReference samples;\nSample ID;Population\n" + PLAIN.replace("\t", ";"),
        '"","id","pop"\n"1","HG1","AFR"\n"2","HG2","EUR"\n"3","HG3","AFR"\n"4","HG4","EUR"\n',
        "AFR HG1\nEUR HG2\nAFR HG3\nEUR HG4\n",
        "HG1 HG1 AFR\nHG2 HG2 EUR\nHG3 HG3 AFR\nHG4 HG4 EUR\n",
        "sample\tsex\tgroup\nHG1\tF\tAFR\nHG2\tF\tEUR\nHG3\tM\tAFR\nHG4\tM\tEUR\n",
        "# A comment\n" + PLAIN + "#HG9\tEAS\nhg4\teur\nHG1\t\uff21FR\n",
    ],
)
def test_ordinary_tables_mean_the_same(read, text, caplog):
    assert read(text) == (["AFR", "EUR"], {"HG1": 0, "HG2": 1, "HG3": 0, "HG4": 1})
    assert read(text, "utf-16") == read(text)
    assert "not in the panel" not in caplog.text and "several columns" not in caplog.text


def test_what_is_odd_is_warned_of(read, caplog):
    groups = read("HG0\tAFR\nHG1\tAFR\nHG2\tEUR\nHG3\t\nHG5\tEAS\n")
    assert groups.of_haplotypes(SAMPLES, [2, 1, 2, 1]).tolist() == [0, 0, 1, -1, -1, -1]
    assert "2 samples are not in the panel: HG0, HG5" in caplog.text
    assert "2 panel samples have no group, and are left out: HG3, HG4" in caplog.text
    assert "poor results: AFR (1), EUR (1)" in caplog.text
    read("HG1 YRI AFR\nHG2 CEU EUR\nHG3 YRI AFR\nHG4 TSI EUR\n")
    assert "using column 2, which has YRI, CEU, TSI" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no group for any of the panel's samples"),
        ("HG1\nHG2\n", "no group for any of the panel's samples"),
        (PLAIN.replace("HG", "NA"), "which are HG1, HG2"),
        (PLAIN + "HG2\tAFR\n", "puts HG2 in both EUR and AFR"),
        (PLAIN.replace("EUR", "AFR"), "two groups or more"),
    ],
)
def test_unusable_tables_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
