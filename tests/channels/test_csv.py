import numpy as np
import pytest

from jbqa_env import SystemConfig, read_channels
from support import random_channels

CONFIG = SystemConfig(n_antennas=8, n_users=3, n_codewords=4, n_chains=2)
H = np.round(random_channels(8, 3), 4) * [1, 1e-7, 1]


def table(form, separator=",", cells=H):
    rows = ([form.format(re=float(z.real), im=float(z.imag)) for z in row] for row in cells)
    return "".join(separator.join(row) + "\n" for row in rows)


def numbered(text, label="{}"):
    return "".join(f"{label.format(n)},{line}\n" for n, line in enumerate(text.splitlines()))


MATLAB, PAIRS = table("{re}{im:+}i"), table("{re},{im}")
TEXTS = {
    "matlab": MATLAB,
    "python": table("({re}{im:+}j)"),
    "savetxt": "# made by numpy\n" + table(" ({re}{im:+}j)", " "),
    "spaced": MATLAB.replace("+", " + ").replace(",", ", "),
    "display": table("{re}{im:+}i", "   ").replace("+", " + "),
    "quoted": table('"{re}{im:+}i"'),
    "tabs": table("{re}{im:+}i", "\t"),
    "european": table("{re}{im:+}i", ";").replace(".", ","),
    "excel": "sep=;\n" + table("{re}{im:+}i", ";").replace("\n", ";;\r\n") + ";;;;\r\n",
    "typographic": MATLAB.replace("-", "−"),
    "titled": "Messung Köln, 28 GHz\n\nuser 1,user 2,user 3\n" + MATLAB.replace("\n", "\n\n"),
    "pandas": ",0,1,2\n" + numbered(table("({re}{im:+}j)")),
    "pandas without index": "0,1,2\n" + MATLAB,
    "row names": ",a,b,c\n" + numbered(MATLAB, "ant{}"),
    "pairs": "re_0,im_0,re_1,im_1,re_2,im_2\n" + PAIRS,
    "pairs unnumbered": "Real,Imag,Real,Imag,Real,Imag\n" + PAIRS,
    "pairs of re and im": "re,im,re,im,re,im\n" + PAIRS,
    "pairs of bare I and Q": "I,Q,I,Q,I,Q\n" + PAIRS,
    "pairs reversed": "Im(h1),Re(h1),Im(h2),Re(h2),Im(h3),Re(h3)\n" + table("{im},{re}"),
    "pairs of I and Q": "antenna,I0,Q0,I1,Q1,I2,Q2\n" + numbered(PAIRS),
    "pairs european": ("re1,im1,re2,im2,re3,im3\n" + PAIRS).replace(",", ";").replace(".", ","),
    "blocks": "# re0,re1,re2,im0,im1,im2\n" + table("{re}", cells=np.hstack([H.real, H.imag])),
    "long": "user,antenna,re,im\n"
    + "".join(f"{k},{n},{z.real},{z.imag}\n" for (n, k), z in reversed(list(np.ndenumerate(H)))),
    "shuffled": "u10,u2,u1\n" + table("{re}{im:+}i", cells=H[:, ::-1]),
    "units": "re0,im0,re1,im1,re2,im2\n" + "V," * 6 + "\n" + PAIRS,
    "remarks": "a,b,c,remarks\n" + MATLAB.replace("\n", ",checked\n", 2),
    "full-width": table("({re}{im:+}j)").replace("(", "（", 3).replace(")", "）", 3),
    "pandas slice": ",12,14,19\n" + numbered(MATLAB, "{}7"),
    "titled with a number": "28 GHz channel, 3 users\n" + MATLAB,
    "transposed": table("{re}{im:+}i", cells=H.T),
}


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "h.csv").write_bytes(text.encode(encoding))
    return read_channels(tmp_path / "h.csv", config=CONFIG, **options)


@pytest.mark.parametrize("name", TEXTS)
def test_csv_as_people_save_it(tmp_path, name):
    np.testing.assert_array_equal(read(tmp_path, TEXTS[name]), [H])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["matlab", "titled"])
def test_encodings(tmp_path, name, encoding):
    np.testing.assert_array_equal(read(tmp_path, TEXTS[name], encoding), [H])


def test_bare_real_columns_need_their_pairing_named(tmp_path):
    for axes in (None, "antenna,user"):
        with pytest.raises(ValueError, match="axes=.antenna,user,part."):
            read(tmp_path, PAIRS, axes=axes)
    np.testing.assert_array_equal(read(tmp_path, PAIRS, axes="antenna,user,part"), [H])
    blocks = TEXTS["blocks"].split("\n", 1)[1]
    np.testing.assert_array_equal(read(tmp_path, blocks, axes="antenna,part,user"), [H])


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("1,0,1,0\n0.5,0.1,-0.2,0.3\n", [1, 1]),
        ("re_0,im_0,re_1,im_1\n1,2,3,4\n5,6,7,8\n", [1 + 2j, 3 + 4j]),
        ("im_0,re_0,im_1,re_1\n0,1,0,1\n0.5,0.1,-0.2,0.3\n", [1, 1]),
        ("9,2,3,4\n-5,6,-7,8\n", [9 + 2j, 3 + 4j]),
        ("1.0,2,3,4\n5,6,7,8\n", [1 + 2j, 3 + 4j]),
        ("antenna,user,re,im\n0,0,1,0\n1,0,0.5,0.1\n", [1]),
    ],
)
def test_a_first_row_of_whole_values_is_kept(tmp_path, text, first):
    axes = "antenna,user,part" if text[0].isdigit() else "antenna,user"
    (channel,) = read(tmp_path, text, axes=axes)
    assert len(channel) == 2
    np.testing.assert_array_equal(channel[0], first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3,4\n5,6,7,8\n9,1,1,1\n", "line 1: these whole numbers may be values"),
        ("0,0,1,1,2,2\n" + PAIRS, "line 1: these whole numbers may be values"),
        ("re,im,re,im,re,im\n0,0,1,1,2,2\n" + PAIRS, "line 2: these whole numbers"),
        ("1,2,3,1,2,3\n" + PAIRS, "line 1: these whole numbers may be values"),
        ("12,14,19\n" + MATLAB, "line 1: these whole numbers may be values"),
        ("1+2k,1+2i,1+2i\n" + MATLAB, "line 1, column 1: '1\\+2k' is not a number"),
        (MATLAB + "1+2i,3+4i\n", "line 9, column 3: a value is missing"),
        (MATLAB + "#N/A,1+2i,3+4i\n", "line 9, column 1"),
        ("NaN,1+2i,3+4i\n" + MATLAB.split("\n", 1)[1], "NaN or infinite"),
        (TEXTS["european"] + "1.234;1;1\n", "mixes decimal marks"),
        ("re0,im0,re1,im1,re2,distance\n" + PAIRS, "not half of a pair"),
        (TEXTS["long"] + "0,0,1,1\n", "exactly one for each"),
        (TEXTS["pairs"] + "(0.5),1,1,1,1,1\n", r"'\(0.5\)' is not a number"),
        ("a,b,c,d\n" + MATLAB.replace("\n", ",\n"), "column 4: a value is missing"),
        ("1+2k,1+2k,1+2k\n" + MATLAB, "line 1, column 1"),
        ("mag0,phase0,mag1,phase1,mag2,phase2\n" + PAIRS, "Convert magnitudes"),
        ("just,some\nwords,here\n", "no rows of numbers"),
        ("", "empty"),
    ],
)
def test_faulty_csv_is_never_guessed_at(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, axes=None)


def entries(header, values, line="{},{},{},{z.real},{z.imag}\n"):
    return header + "\n" + "".join(line.format(*at, z=z) for at, z in np.ndenumerate(values))


SERIES = "u0,u1,u2"


@pytest.mark.parametrize(
    "text",
    [
        ",Unnamed: 0.1,Unnamed: 0,0,1,2\n" + numbered(numbered(numbered(MATLAB))),
        "Unnamed: 0,0,1,2\n" + numbered(MATLAB),
        f"x,y,{SERIES}\n" + numbered(MATLAB, "{0}.5,-3"),
        f"x1,x2,{SERIES},angle\n" + numbered(MATLAB, "{0}.5,-3").replace("\n", ",0.3\n"),
        "distance,angle,re0,im0,re1,im1,re2,im2\n" + numbered(PAIRS, "{0}.5,-3"),
        f"y,u,{SERIES}\n" + numbered(MATLAB, "{0}.5,-3"),
        "ref,u1,u2\n" + MATLAB,
        "h_0_10,h_0_2,h_0_1\n" + table("{re}{im:+}i", cells=H[:, ::-1]),
        entries("sample,antenna,user,x,re,im", H[None], "{},{},{},0.5,{z.real},{z.imag}\n"),
        entries("snapshot,bs_ant,UE id,real,imag", H[None]),
        entries("tap,element,ut,re,im", np.stack([H, 0 * H])),
    ],
    ids=range(11),
)
def test_columns_that_are_no_channels(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), [H])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (numbered(MATLAB, "{}.5"), "column 1 is real, among complex ones"),
        ("x,a,b,c\n" + numbered(MATLAB, "{}.5"), "column 1 is real"),
        (f"pilot,{SERIES}\n" + numbered(MATLAB, "1+{}i"), "'pilot' and 'u0'"),
        (f"g0,g1,{SERIES}\n" + numbered(MATLAB, "1+{}i,2i"), "several kinds of complex"),
        (
            entries("sample,rx,tx,re,im", H[None]),
            "axes=.sample,antenna,user. or axes=.sample,user,.",
        ),
        (entries("sample,beam,user,re,im", H[None]).replace("0,7,", "0,9,"), "only some beams"),
        (f"time,{SERIES}\n" + numbered(MATLAB), "only labels.\\nName the axes"),
        ("re,im\n", "only a header"),
        ("antenna,user,re,im\n", "only a header"),
        (",0,1,2\n", "only a header"),
        ("user,delay,power,aoa\n1,1e-7,-80,30.5\n1,2e-7,-90,12\n", "lists paths"),
        ("# phase delay power azimuth\n1 2\n10.5 1e-7 -80 30\n20.5 2e-7 -90 31\n", "lists paths"),
    ],
    ids=range(12),
)
def test_columns_in_doubt(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_ends_of_the_link_are_named_by_axes(tmp_path):
    text = entries("sample,tx,rx,re,im", H.T[None])
    np.testing.assert_array_equal(read(tmp_path, text, axes="sample,user,antenna"), [H])


LONG = np.round(random_channels(20, 8, 3), 5)
ENTRIES = entries("sample,antenna,user,re,im", LONG)


@pytest.mark.parametrize(
    "text",
    [
        ENTRIES,
        ENTRIES.replace(",", ";").replace(".", ","),
        ENTRIES.replace(",", "  "),
        ENTRIES.replace("\n", ",ok\n"),
        ENTRIES.replace("\n9,0,0", "\n# a remark\n\n9,0,0"),
        entries("sample,antenna,user,h", LONG, "{},{},{},{z.real}{z.imag:+}i\n"),
    ],
    ids=range(6),
)
def test_long_tables(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), LONG)


@pytest.mark.parametrize("cell", ["", "#N/A", "(5)", "1_0"])
def test_a_fault_in_the_middle_of_a_long_table(tmp_path, cell):
    lines = ENTRIES.split("\n")
    lines[200] = lines[200].rpartition(",")[0] + f",{cell}"
    with pytest.raises(ValueError, match="line 201, column 5"):
        read(tmp_path, "\n".join(lines))


def test_named_axes_settle_labels_and_remarks(tmp_path):
    for text, axes in (
        (f"time,{SERIES}\n" + numbered(MATLAB), "antenna,user"),
        ("# azimuth 30 degrees\n" + PAIRS, "antenna,user,part"),
        ("x,y,a0,a1,a2,a3,a4,a5\n" + numbered(PAIRS, "{}.5,1"), "antenna,user,part"),
    ):
        np.testing.assert_array_equal(read(tmp_path, text, axes=axes), [H])
