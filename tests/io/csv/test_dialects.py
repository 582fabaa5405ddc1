"""One table, saved in many ways, gives one MDP."""

import codecs
import gzip
import pickle
import re

import numpy as np
import pytest

import smdjax
from smdjax.io.csv import tables
from smdjax.io.csv.tables import read_table
from smdjax.io.text import read_text
from tests.io.dense import HEADER, assert_same_mdp, values

pytestmark = pytest.mark.both_versions

TEXT = f"{HEADER}\n1,stay,1,0.25,-1.5\n1,stay,3,0.75,1200.5\n1,go,3,1,2\n3,stay,1,1,0\n"
ROWS = [line.split(",") for line in TEXT.splitlines()]
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def joined(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


def with_header(header):
    return TEXT.replace(HEADER, header)


def with_index(name, quote=""):
    rows = [[f"{quote}{k}{quote}", *row] for k, row in enumerate(ROWS[1:])]
    return joined([[*name, *ROWS[0]], *rows])


SAME = {
    "byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "excel's unicode text": joined(ROWS, "\t").replace("\n", "\r\n").encode("utf-16"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "doubled cr": TEXT.replace("\n", "\r\r\n"),
    "mixed line ends": TEXT.replace("\n", "\r\n", 2),
    "no final line end": TEXT.rstrip(),
    "semicolons": joined(ROWS, ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": TEXT.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', TEXT),
    "percentages": TEXT.replace("0.25", "25%").replace("0.75", "75 %"),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "accountant's minus": TEXT.replace("-1.5", "(1.5)"),
    "exponents": TEXT.replace("0.25", "2.5E-01").replace(",2\n", ",+2.\n"),
    "pipes": joined(ROWS, "|"),
    "aligned by spaces": joined([[cell.rjust(12) for cell in row] for row in ROWS], " "),
    "sep line": "sep=;\n" + GERMAN,
    "quotes": joined([[f'"{cell}"' for cell in row] for row in ROWS]),
    "padding": joined(ROWS, " ,\t "),
    "padded quotes": joined([[f'"{cell}"' for cell in row] for row in ROWS], ", "),
    "upper case": with_header(HEADER.upper()),
    "words": with_header("From State,Action,To State,Transition Probability,Reward (EUR)"),
    "letters": with_header("s,a,s',p,r"),
    "plurals": with_header("states,actions,next_states,probabilities,rewards"),
    "craam": with_header('"idstatefrom","idaction","idstateto","probability","reward"'),
    "numpy's header": with_header("# " + HEADER),
    "column order": joined([row[::-1] for row in ROWS]),
    "empty rows": "\n\n" + TEXT.replace("\n1,go", "\n\n   \n,,,,\n1,go") + "\n,,,,\n",
    "title": "Machine 7, version 2\n\n" + TEXT,
    "title from a spreadsheet": "My model;;;;\n;;;;\n" + GERMAN,
    "title with numbers": "discount,0.9,states,2,\n" + TEXT,
    "two-row header": "ids,,,numbers,\n" + TEXT,
    "comments": "# exported, by a script\n" + TEXT.replace("\n1,go", "\n# now, go\n1,go"),
    "comment with numbers": TEXT.replace("\n3,", "\n# states 1, 3\n3,"),
    "code fence": f"```csv\n{TEXT}```\n",
    "pandas' index": with_index([""]),
    "pandas' index, saved again": with_index(["Unnamed: 0"]),
    "pandas' reset index": with_index(["index"]),
    "r's write.csv": with_index(['""'], '"'),
    "r's write.table": with_index([], '"').replace(",", " "),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "trailing separators in the data": TEXT.replace("\n", ",\n").replace("reward,", "reward"),
    "ids as floats": re.sub(r"(?m)^(\d),", r"\1.0,", TEXT),
    "ids as numpy writes them": re.sub(r"(?m)^(\d),", r"\1.000000000000000000e+00,", TEXT),
    "ids with decimal commas": re.sub(r"(?m)^(\d);", r"\1,0;", GERMAN),
    "a column of text": joined(
        [[*row, '"a, b\nc"' if k else "note"] for k, row in enumerate(ROWS)]
    ),
    "remarks on some rows": with_header(HEADER + ",note").replace(",2\n", ",2,check\n"),
    "two columns of text alike": joined([[*row, "xz"[k > 0], "x"] for k, row in enumerate(ROWS)]),
}


@pytest.mark.parametrize("kind", SAME)
def test_however_it_was_saved(saved, kind):
    mdp = smdjax.read_mdp(saved(SAME[kind]), discount=0.5)
    assert_same_mdp(mdp, smdjax.read_mdp(saved(TEXT), discount=0.5))
    assert (mdp.labels.states, mdp.labels.actions) == (("1", "3"), ("go", "stay"))
    assert values(mdp) == pytest.approx(np.array([1, 0.5]) * 900 / (1 - 0.125 - 0.1875))


FAULTS = {
    "": "is empty",
    " \n\n": "is empty",
    HEADER + "\n": "a header but no rows",
    TEXT[:-5]: "line 5: probability is empty.*cut short",
    TEXT[:-9]: "line 5: .* is empty.*cut short",
    TEXT[: TEXT.index("1,stay,3")]: "line 2: the probabilities of state 1, action stay sum to 0.25",
    TEXT.replace("0.75", "NaN"): "line 3: probability is 'NaN', which is not a number",
    TEXT.replace("1200.5", "#DIV/0!"): "line 3: reward is '#DIV/0!'",
    TEXT.replace("1200.5", "inf"): "line 3: state 1, action stay has the reward inf",
    TEXT.replace("1200.5", "1200,5"): "line 3: this row has 6 fields, and the header 5",
    TEXT.replace("0.25", "-0.25").replace("0.75", "1.25"): "line 2: .* probability -0.25",
    TEXT.replace("1,go", "1,"): "line 4: action is empty",
    TEXT.replace("1,0\n", "1,-inf\n"): "line 5: every action of state 3",
    TEXT + "Total,,,3,1201\n": "line 6: .* is empty",
    "title\n\n" + TEXT.replace("\n1,go,3,1", "\n\n# go\n1,go,3,x"): "line 8: probability is 'x'",
    ("a\r\n" + TEXT.replace("\n", "\r\n\r\n")).replace(",2\r", ",x\r"): "line 8: reward is 'x'",
    f'{HEADER},n\n1,a,1,1,0,"x\ny"\n1,b,1,2,0,z\n': "line 4: the probabilities",
    f'{HEADER},n\n1,a,1,1,0,"x\n1,b,1,1,0,z\n': "line 2: a quote opens here",
    TEXT.replace("probability", "odds"): "no column for probability, but 'odds' may",
    joined([row[:4] for row in ROWS]): "no column for reward.*--rewards",
    joined(ROWS[1:]): "line 1: .*--columns",
    with_header("state,action,next_state,reward,reward"): "line 1: both .* could be the reward",
    joined([[*row, "P" if k == 0 else "1"] for k, row in enumerate(ROWS)]).replace(
        "probability", "pr"
    ): "both 'pr' and 'P' could be the probability",
    f"{HEADER}\n1;a;1;1;1,234\n".replace(",", ";", 4): "line 2: reward is '1,234'.*--decimal",
    GERMAN.replace("-1,5", "-1.5"): "line 3: reward .* decimal mark",
    TEXT.encode("utf-16")[:-1]: "not valid utf-16",
    TEXT.encode() + b"\0" * 9: "NUL bytes",
    gzip.compress(TEXT.encode(), mtime=0): "compressed with gzip",
    pickle.dumps(ROWS): "a pickle, which is never loaded",
}


@pytest.mark.parametrize(("content", "message"), FAULTS.items(), ids=range(len(FAULTS)))
def test_an_error_names_the_file_and_the_line(saved, content, message):
    with pytest.raises(ValueError, match=rf"mdp\.csv.*{message}"):
        smdjax.read_mdp(saved(content), discount=0.9)


def test_a_file_cut_anywhere_is_refused_or_noted(saved):
    for end in range(len(TEXT)):
        try:
            mdp = smdjax.read_mdp(saved(TEXT[:end]), discount=0.9)
        except ValueError as error:
            assert "mdp.csv" in str(error)
        else:
            assert mdp.terminal.any() or "cut short" in mdp.labels.notes[0]


def test_options_settle_what_is_ambiguous(saved):
    path = saved("1;a;1;1;1,234\n")
    for decimal, reward in ((",", 1.234), (".", 1234)):
        mdp = smdjax.read_mdp(path, discount=0, columns=HEADER, decimal=decimal, separator=";")
        assert values(mdp) == pytest.approx([reward])
    foreign = saved(with_header("von,aktion,nach,chance,gewinn"))
    assert smdjax.read_mdp(foreign, discount=0.5, columns=ROWS[0]).pairs == 3


def test_western_code_pages_load_and_others_ask(saved):
    with pytest.warns(UserWarning, match="Windows-1252.*Zürich.*--encoding"):
        mdp = smdjax.read_mdp(saved(TEXT.replace("go", "Zürich").encode("cp1252")), discount=0.9)
    assert "Zürich" in mdp.labels.actions
    for name, page in (("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京", "cp932")):
        path = saved(TEXT.replace("go", name).encode(page))
        with pytest.raises(ValueError, match=f"line 4: .*{page} gives '{name}'.*--encoding"):
            smdjax.read_mdp(path, discount=0.9)
        assert name in smdjax.read_mdp(path, discount=0.9, encoding=page).labels.actions


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_text_in_any_encoding(saved, encoding):
    assert read_text(saved("a = 'é'\r\nb = 2\r".encode(encoding))) == "a = 'é'\nb = 2\n"


def test_a_table_of_any_columns_finds_its_header(saved):
    sheet = read_table(saved("Survey of 2020;;\n;;\nTown;Height;Mass\nA;1,5;2\nB;2,25;3\n"))
    assert sheet.names == ["Town", "Height", "Mass"]
    assert sheet.numbers(sheet.find("HEIGHT")).tolist() == [1.5, 2.25]
    assert (sheet.is_numeric("Town"), sheet.line(1)) == (False, 5)


def test_rows_far_below_the_sample_keep_their_lines(saved):
    rows = "".join(f"{k},a,{k},1,0\n" for k in range(70_000))
    assert smdjax.read_mdp(saved(f"{HEADER}\n{rows}  \n"), discount=0.9).states == 70_000
    with pytest.raises(ValueError, match="line 70002: reward is 'x'"):
        smdjax.read_mdp(saved(f"{HEADER}\n{rows}0,b,0,1,x\n"), discount=0.9)


def test_a_file_past_the_maximum_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(tables, "MAX_FILE_BYTES", 10)
    with pytest.raises(ValueError, match=f"has {len(TEXT)} bytes, and the maximum is 10"):
        read_table(saved(TEXT))
