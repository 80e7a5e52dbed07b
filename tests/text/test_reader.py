import pytest

from torch_slba.text.errors import InputError
from torch_slba.text.reader import Layout, read_examples, read_texts

ROWS = [("Warm, funny", "good"), ('A "café" bore', "bad"), ("Fine; go", "good"), ("No", "bad")]
CSV = 'text,label\n"Warm, funny",good\n"A ""café"" bore",bad\nFine; go,good\nNo,bad\n'
TSV = "".join(f"{text}\t{label}\n" for text, label in ROWS)
SAME_TABLE = {
    "csv": CSV.encode(),
    "tsv without header or quoting": TSV.encode(),
    "excel": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CSV.replace("\n", "\r").encode(),
    "markdown fence": f"\n```csv\n{CSV}```\n".encode(),
    "utf-16": TSV.encode("utf-16"),
    "utf-32": TSV.encode("utf-32"),
    "decomposed accent": CSV.replace("é", "e\u0301").encode(),
    "title, blank rows and repeated header": f"Reviews,\n\n{CSV},\ntext,label\n".encode(),
    "captions above the header": b"Details\t\tValues\nid\ttext\tlabel\n"
    + "".join(f"7\t{text}\t{label}\n" for text, label in ROWS).encode(),
    "spelling of labels": CSV.replace("go,good", "go , Good. ").encode(),
    "declared semicolons": (
        'sep=;\nWarm, funny;good\nA "café" bore;bad\n"Fine; go";good\nNo;bad\n'.encode()
    ),
    "label first, after an index": "".join(
        f"{index}|{label}|{text}\n" for index, (text, label) in enumerate(ROWS)
    ).encode(),
}


def read(tmp_path, content, **layout):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return [example[:2] for example in read_examples(path, Layout(**layout))]


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_of_a_table_reads_alike(tmp_path, form):
    assert read(tmp_path, SAME_TABLE[form]) == ROWS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"one\t0\ntwo"\t1\nthree\t1\n', [('"one', "0"), ('two"', "1"), ("three", "1")]),
        ('"one\nmore"\t0\ntwo\t1\n', [("one\nmore", "0"), ("two", "1")]),
        ("phrase;y\none;1,0\ntwo;-1\nNA;1.0\n", [("one", "1"), ("two", "-1"), ("NA", "1")]),
    ],
)
def test_quotes_and_numbers(tmp_path, content, expected):
    assert read(tmp_path, content) == expected


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (CSV.encode("cp1252"), "line 3 is not utf-8.*--encoding", {"encoding": "cp1252"}),
        (TSV.encode("utf-16-be"), "utf-16", {"encoding": "utf-16-be"}),
        (TSV.replace("\t", "~"), "--separator", {"separator": "~"}),
        (f"phrase\tmood\n{TSV}", "--header or --no-header", {"header": True}),
        (TSV.replace("\n", "\tx\n"), "--label-column", {"label_column": "2"}),
        (
            "text\tlabel\tclass\n" + TSV.replace("\n", "\tx\n"),
            "--label-column",
            {"label_column": "Label"},
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, content, message, cure):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **cure) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        (CSV + "Oh, dear,bad\n", "line 6 has 3 cells"),
        (CSV + "Unlabelled,\n", "line 6 has no label"),
        (CSV + '"Unclosed,bad\n', "line 6 has a stray quotation mark"),
        ("dull,0\nwarm,1\nfunny,1\nslow,#REF!\n", "line 4 has the odd label"),
        ("a,0\nb,1\nc,1\nTotal,2\n", "line 4 has the odd label"),
        ("date,label\n2024-01-15,1\n2024-02-03,0\n", "no column holds words"),
        ("dull\t\nwarm\t\n", "only one column is filled"),
        (CSV + "Nu\0ll,bad\n", "line 6 has a zero byte"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_faulty_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read(tmp_path, content)


TEXTS = [text for text, _ in ROWS]
LINES = "\n".join(TEXTS)
QUOTED = '"Warm, funny"\n"A ""café"" bore"\nFine; go\nNo\n'


def texts_of(tmp_path, name, content, lines=False, **layout):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_texts(tmp_path / name, Layout(**layout), lines)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("new.txt", LINES),
        ("new.txt", LINES.replace("\n", "\r\n\r\n").encode("utf-16")),
        ("new.txt", f"```\n{LINES}\n```"),
        ("new.csv", LINES),
        ("new.csv", QUOTED),
        ("new.csv", f"Text\n{QUOTED}"),
        ("new.csv", f"Reviews of May\n\ntext\n{LINES}"),
        ("new.csv", f"Reviews\n{CSV}"),
        ("new.csv", "id,review\n" + "".join(f"7,{row}\n" for row in QUOTED.splitlines())),
        ("new.tsv", TSV),
        ("new.txt", TSV),
    ],
)
def test_new_texts_are_read_from_lines_or_from_a_column(tmp_path, name, content):
    assert texts_of(tmp_path, name, content) == TEXTS


def test_commas_in_every_line_are_no_table_unless_the_user_says_so(tmp_path):
    content = "Warm, funny\nDull, slow\n"
    assert texts_of(tmp_path, "new.txt", content) == content.splitlines()
    with pytest.raises(InputError, match="--text-column, or --lines"):
        texts_of(tmp_path, "new.csv", content)
    assert texts_of(tmp_path, "new.csv", content, lines=True) == content.splitlines()
    assert texts_of(tmp_path, "new.csv", content, text_column="2") == ["funny", "slow"]


@pytest.mark.parametrize(
    ("content", "message"),
    [("\n", "no texts"), ("text\n", "no texts"), ("id,text\n1,a\n2,\n", "line 3 has no text")],
)
def test_missing_texts_are_reported(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        texts_of(tmp_path, "new.csv", content)
