import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scfactor as sf

CLEAN = pd.DataFrame([[1234.5, 0, 0.25, 1e-5], [2, 3.5, 0, 7]], ["Tc é", "B"], ["CD3E", "NA", "007", "MT-CO1"])
TSV = "\tCD3E\tNA\t007\tMT-CO1\nTc é\t1234.5\t0\t0.25\t1e-05\nB\t2\t3.5\t0\t7\n"
CSV = TSV.replace("\t", ",")
EUROPEAN = TSV.replace("\t", ";").replace(".", ",")
TALL = "gene,Tc é,B\nCD3E,1234.5,2\nNA,0,3.5\n007,0.25,0\nMT-CO1,1e-05,7\n"
LONG = "".join(f"{gene},{program},{value}\n" for (program, gene), value in CLEAN.stack().items())

SAME = {
    "tsv": TSV,
    "csv": CSV,
    "gzip": gzip.compress(TSV.encode()),
    "transposed": TALL,
    "transposed_without_label": TALL.removeprefix("gene"),
    **{name: TSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old_mac": CSV.replace("\n", "\r"),
    "decimal_commas": EUROPEAN,
    "decimal_commas_with_tabs": TSV.replace(".", ","),
    "semicolons_with_points": TSV.replace("\t", ";"),
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted_thousands": CSV.replace("1234.5", '"1,234.5"'),
    "separator_line": "sep=;\n" + EUROPEAN,
    "blank_rows": "\n" + CSV.replace("\n", "\n\n,,,,\n"),
    "title": "Programs of 2024, run 3\n\n" + CSV,
    "padded_title": "Programs,,,,\n" + CSV,
    "title_as_wide_as_the_table": "Programs, final, k = 2\n" + TALL,
    "comments": "# made by cNMF\n" + TSV + "# end\n",
    "code_fence": f"```\n{CSV}```\n",
    "totals": CSV + "Total,1236.5,3.5,0.25,7.00001\n",
    "separate_accents": CSV.replace("é", "e\u0301"),
    "spaces": CSV.replace(",", " ,\xa0"),
    "trailing_separators": CSV.replace("\n", ",,\n"),
    "indented": "".join(f",{line}\n" for line in CSV.splitlines()),
    "r_header": TSV.removeprefix("\t"),
    "r_spaces": '"CD3E" "NA" "007" "MT-CO1"\n"Tc é" 1234.5 0 0.25 1e-05\n"B" 2 3.5 0 7\n',
    "row_numbers": "".join(f"{at or ''},{line}\n" for at, line in enumerate(TALL.splitlines())),
    "descriptions": "gene,about,Tc é,B\nCD3E,a chain,1234.5,2\nNA,,0,3.5\n007,a spy,0.25,0\nMT-CO1,oxidase,1e-05,7\n",
    "names_last": "Tc é,B,gene\n1234.5,2,CD3E\n0,3.5,NA\n0.25,0,007\n1e-05,7,MT-CO1\n",
    "ids_first": "entrez_id,symbol,Tc é,B\n916,CD3E,1234.5,2\n5,NA,0,3.5\n7,007,0.25,0\n4512,MT-CO1,1e-05,7\n",
    "long": "gene,program,weight\n" + LONG,
    "long_without_labels": "a,b,c\n" + LONG,
    "long_without_zeros": "gene,program,weight\n" + LONG.replace("007,B,0\n", ""),
}

REFUSED = {
    "": "empty",
    "set_a\tna\tAAA\tBBB\nset_b\tna\tCCC\n": "gene set",
    "gene,program\nA,1\nB,1\nC,2\n": "only lists the genes",
    "gene,program,weight\n" + LONG + "CD3E,B,1\n": "Line 10 repeats gene 'CD3E' of program 'B'",
    "gene,program,x,y\nA,1,.5,2\nB,1,.1,3\n": "Any of 'x', 'y' could be the weights",
    "just words\nand more": "No line has a name followed by numbers",
    CSV.replace("1234.5", "high"): "Line 2, column 'CD3E': 'high' is not a number",
    CSV.replace("3.5", "inf"): "Line 3, column 'NA': 'inf' is not a number",
    CSV.replace(",0,7", ",0"): "Line 3 .* has 4 fields",
    CSV + "Source: a paper\n": "Line 4 .* has 1 fields",
    CSV.replace("\nTc", "\n,-,-,-,-\nTc"): "Line 2 has values but no name",
    TALL.replace("\nCD3E", "\nunit,TPM,z\nCD3E"): "Line 2, column 'Tc é': 'TPM' is not a number",
    "a,b,c\n0.5,1,2\n1.5,2,3\n": "first column holds values",
    CSV + CSV: "Line 4 repeats the header",
    CSV.replace("\nB", "\n"): "Line 3 has values but no name",
    CSV.replace("NA", ""): "Column 3 has no name",
    TALL.partition("\n")[2]: "Line 1 holds numbers where the header should be",
    EUROPEAN.replace("3,5", "3.5"): "Line 3, column 'NA': '3.5' does not have the file's decimal mark",
    "\ta\tb\nT\t1,234\t5\n": "decimal mark or a thousands separator",
    "gene,T\nCD3E,high\nCD4,1\nCD8A,2\n": "Line 2, column 'T'",
    b"PK\x03\x04....": "Excel workbook",
    gzip.compress(TSV.encode())[:-9]: "truncated",
    TSV.encode("utf-16")[:-1]: "truncated",
    TSV.encode("cp1252"): "Line 2 .*legacy code page.*'Tc é'",
}


@pytest.fixture
def read(tmp_path):
    def saved_and_read(content, **keywords):
        path = tmp_path / "programs.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sf.io.read_programs(path, **keywords)

    return saved_and_read


@pytest.mark.parametrize("form", SAME)
def test_forms_that_people_save(read, form):
    pd.testing.assert_frame_equal(read(SAME[form]), CLEAN)


@pytest.mark.parametrize("content", REFUSED, ids=range(len(REFUSED)))
def test_faults_are_named(read, content):
    with pytest.raises(ValueError, match=rf"programs\.txt.*{REFUSED[content]}"):
        read(content)


def test_keywords_settle_what_a_file_leaves_open(read):
    pd.testing.assert_frame_equal(read(TSV.encode("cp1252"), encoding="cp1252"), CLEAN)
    pd.testing.assert_frame_equal(read(TSV, genes_in="rows"), CLEAN.T)
    assert [read("\ta\tb\nT\t1,234\t5\n", decimal=mark).iloc[0, 0] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize("text", ["\tA\tB\tC\n1\t1\t2\t3\n2\t4\t5\t6\n", "Title\n\t1\t2\nA\t1\t4\nB\t2\t5\nC\t3\t6\n"])
def test_numbered_programs_of_cnmf(read, text):
    pd.testing.assert_frame_equal(read(text), pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], ["1", "2"], list("ABC"), float))


def test_missing_values_and_dates_are_reported(read):
    with pytest.warns(UserWarning, match="2 missing values, the first for gene 'NA' of program 'B'"):
        assert read(CSV.replace("3.5", "NA").replace(",7", ",")).isna().sum().sum() == 2
    with pytest.warns(UserWarning, match="into dates: '2-Sep'"):
        read(CSV.replace("CD3E", "2-Sep"))


names = st.text("ab1 ,;\t\"'=+-@#|é.\n", min_size=1, max_size=6).map(str.strip).filter(bool) | st.just("NA")


@settings(max_examples=150)
@given(
    programs=st.lists(names, min_size=1, max_size=4),
    genes=st.lists(names, min_size=1, max_size=4),
    ending=st.sampled_from(["tsv", "csv", "txt.gz", "CSV.GZ"]),
    side=st.sampled_from(["rows", "columns"]),
)
def test_round_trip_keeps_every_name_and_digit(tmp_path, programs, genes, ending, side):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(0, 9, (len(programs), len(genes))), programs, genes)
    sf.io.write_programs(table, tmp_path / f"p.{ending}", genes_in=side)
    pd.testing.assert_frame_equal(sf.io.read_programs(tmp_path / f"p.{ending}"), table, check_exact=True)


def test_a_fit_is_written_as_starcat_reads_it(planted, tmp_path):
    adata = planted()
    adata.var["symbol"] = ["=SUM(A1)", *adata.var_names[1:]]
    sf.tl.nmf_regularized(adata, 3, mask_var=np.arange(60) < 50)
    sf.io.write_programs(adata, tmp_path / "fit.tsv", gene_symbols="symbol")
    table = pd.read_csv(tmp_path / "fit.tsv", index_col=0, sep="\t")
    programs = adata.varm["nmf"][:50].T
    np.testing.assert_allclose(table, programs / programs.sum(axis=1, keepdims=True) * programs.sum() / 3)
    assert list(table.columns[:2]) == ["'=SUM(A1)", "Gene1"]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    sf.io.write_programs(CLEAN, tmp_path / "p.csv")
    with pytest.raises(ValueError, match="must hold numbers"):
        sf.io.write_programs(CLEAN.reset_index(), tmp_path / "p.csv")
    with pytest.raises(ValueError, match="file ending"):
        sf.io.write_programs(CLEAN, tmp_path / "p.xlsx")
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]
    pd.testing.assert_frame_equal(sf.io.read_programs(tmp_path / "p.csv"), CLEAN)


def test_numbered_programs_in_a_long_table(read):
    table = read("component,rank,gene,loading,importance\n1,1,A,0.5,9\n1,2,B,0.25,8\n2,1,C,2,7\n")
    pd.testing.assert_frame_equal(table, pd.DataFrame([[0.5, 0.25, 0], [0, 0, 2.0]], ["1", "2"], list("ABC")))


def test_an_npz_file_is_read_without_unpickling(tmp_path, monkeypatch):
    monkeypatch.delattr(pickle, "load")
    genes = np.array([*CLEAN.columns[:3], CLEAN.columns[0]], object)
    np.savez_compressed(tmp_path / "a.npz", data=CLEAN.to_numpy(), index=np.array([1, 2]), columns=genes)
    pd.testing.assert_frame_equal(
        sf.io.read_programs(tmp_path / "a.npz"), pd.DataFrame(CLEAN.values, ["1", "2"], list(genes))
    )
    np.savez(tmp_path / "b.npz", data=np.ones((2, 1)), index=np.array([{}, set()]), columns=["A"])
    with pytest.raises(ValueError, match="never loaded"):
        sf.io.read_programs(tmp_path / "b.npz")


def test_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About", index=False)
        CLEAN.T.to_excel(book, sheet_name="Weights", startrow=2, startcol=1)
        (2 * CLEAN).to_excel(book, sheet_name="Twice")
    with pytest.warns(UserWarning, match="'Weights', 'Twice'. The first is read"):
        pd.testing.assert_frame_equal(sf.io.read_programs(tmp_path / "a.xlsx"), CLEAN)
    pd.testing.assert_frame_equal(sf.io.read_programs(tmp_path / "a.xlsx", sheet="Twice"), 2 * CLEAN)


def read_lines(tmp_path, *lines):
    (path := tmp_path / "programs.csv").write_text("\n".join(lines), "utf-8")
    return sf.io.read_programs(path)


@pytest.mark.parametrize("dash", ["-", " -   ", "–", "—"])
@pytest.mark.parametrize("first", ["gene", ""])
def test_a_dash_is_a_zero(dash, first, tmp_path):
    rows = [f"{name},{dash if at else 7},{at},{dash}" for at, name in enumerate("1234" if not first else "ABCD")]
    with pytest.warns(UserWarning, match=r"Line 2, column 'r': a dash is read as 0 \(7 in all\)"):
        found = read_lines(tmp_path, f"{first},p,q,r", *rows)
    np.testing.assert_array_equal(found.loc[["p", "q", "r"]], [[7, 0, 0, 0], [0, 1, 2, 3], [0, 0, 0, 0]])


@pytest.mark.parametrize("text", ["<0.01", "{}%", "({}.5)", "#DIV/0!", "n.d.", "TRUE", "x", "Inf"])
@pytest.mark.parametrize("first", ["gene", ""])
def test_a_column_that_is_left_out_is_named(text, first, tmp_path):
    rows = [f"{name},{text.format(at)},{at},1" for at, name in enumerate("1234" if not first else "ABCD")]
    with pytest.warns(UserWarning, match="columns are left out: 'p'. They hold text"):
        assert list(read_lines(tmp_path, f"{first},p,q,r", *rows).index) == ["q", "r"]


def test_weights_beside_a_long_table_are_named(tmp_path):
    with pytest.warns(UserWarning, match="left out: 'P1', 'P2'. The table was read as one of gene, program"):
        read_lines(tmp_path, "gene,module,score,P1,P2,fdr", "A,m,1,2,3,0.1", "B,m,3,4,5,0.1", "C,n,5,6,7,0.1")


def test_a_row_above_the_header_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"Line 1 \('CD3E'\) has values"):
        read_lines(tmp_path, "CD3E,0.5,2.5", "gene,p,q", "LYZ,1,2", "MS4A1,3,4", "NKG7,5,6")


def test_rows_between_stray_quotation_marks_are_not_swallowed(tmp_path):
    with pytest.raises(ValueError, match=r"quotation mark.*line 2 runs on to line 4"):
        read_lines(tmp_path, "gene,note,p", 'A,"5 prime,1', "B,other,2", 'C,3 prime",3', "D,last,4")
