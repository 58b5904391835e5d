"""Holdings, benchmarks and fixed mixes, as brokers, funds and spreadsheets write them."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from in_process import call

import samegrid_workflows as jobs
from samegrid import InputError, load_problem, read_holdings
from samegrid.files.policy_table import read_policy_table
from samegrid_workflows.setup.problem_argument import read_problem_argument

CASES = Path(__file__).parent / "positions"
ASSETS = ["stocks", "gold", "bonds"]
FUNDS = {"AAA": "stocks", "BRK.B": "stocks", "BBB": "bonds"}
PROBLEM = {
    "horizon": 1,
    "steps": 2,
    "risk_aversion": 4,
    "market": {"rate": 0, "assets": ASSETS, "premium": [0.05] * 3, "volatility": [0.2] * 3},
    "constraints": {"min_weight": 0, "max_total": 1},
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = CASES / text if text.endswith(".csv") else tmp_path / "held.csv"
        if not text.endswith(".csv"):
            path.write_text(text, encoding="utf-8")
        return read_holdings(path, ASSETS, **options)

    return read


def assert_holds(found, stocks, bonds, wealth=None):
    assert found.weights == pytest.approx({"stocks": stocks, "gold": 0, "bonds": bonds})
    assert found.wealth == pytest.approx(wealth)


@pytest.mark.parametrize(
    "text",
    [
        "date,stocks,bonds\n45379,0.355,0.2\n",
        "As of,bonds,stocks\n20240328,0.2,0.355\n",
        "Name,Weight (%),Shares\n-,-,-\nstocks,35.5,1200\nbonds,20,300\n",
        "Weights\nNo.,,Share\n1,stocks,0.355\n2,bonds,0.2\n",
        "Name,Weight,Weight\n,now,target\nstocks,0.355,0.4\nbonds,0.2,0.1\n",
        ",Model,Current\nName,%,%\nstocks,40,35.5\nbonds,10,20\n",
        "Name,Index weight,Fund weight,Active weight\nstocks,1,0.355,-0.645\nbonds,0,0.2,0.2",
        "Name,Return YTD,Allocation\nstocks,12%,35.5%\nbonds,3%,20%\n",
        "name,value\nstocks,0.355\nbonds,0.2\n",
    ],
)
def test_dates_units_and_targets_are_not_taken_for_weights(read, text):
    assert_holds(read(text), 0.355, 0.2)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("target.csv", (0.72, 0.28, 1e5)),
        ("percent_of_account.csv", (0.62, 0.35, 1e5)),
        ("cash_line_first.csv", (0.62, 0.35)),
        ("values_only.csv", (0.62, 0.35, 1e5)),
        ("two_accounts.csv", (0.62, 0.38)),
        ("bare_percent.csv", (0.6125, 0.3875)),
        ("cash_line.csv", (0.612, 0.385)),
    ],
)
def test_brokers_and_funds(read, name, expected):
    assert_holds(read(name), *expected)


STATEMENTS = {
    "units under the headings": "Name,Value,Weight\n,USD,%\nstocks,62000,62\nbonds,35000,35\n"
    "Cash,3000,3\n",
    "cash implied by percentages": "Symbol,Value,% of total\nAAA,62000,62.0\nBBB,35000,35.0\n",
    "accounts in a column, each line of the type Cash": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Current Value,\
Total Gain/Loss Percent,Percent Of Account,Cost Basis Total,Type
1001,Joint,MMFXX**,HELD IN MONEY MARKET,,,$4000.00,,8.00%,,Cash,
1001,Joint,AAA,TOTAL STOCK MARKET,460,$100.00,"$46,000.00",+5.1%,92.00%,$100.00,Cash,
1001,Joint,Pending Activity,,,,-$1000.00,,,,
1002,bonds,BRK/B,BERKSHIRE,40,$400.00,"$16,000.00",-1.0%,31.37%,--,Cash,
1002,bonds,BBB,TOTAL BOND MARKET,700,$50.00,"$35,000.00",n/a,68.63%,--,Margin,

"These figures are for information only, and may be delayed by 15 minutes."
"Date downloaded 03/28/2024 4:05 PM ET"
""",
    "a table for each account": """\
"Positions for all accounts as of 04:05 PM ET, 2024/03/28"

"Joint ...001"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","% of Acct",
"AAA","STOCK FUND","470","$100.00","$47,000.00","94%",
"Cash & Cash Investments","--","--","--","$3,000.00","6%",
"Account Total","--","--","--","$50,000.00","--",

"Pension ...002"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","% of Acct",
"AAA","STOCK FUND","150","$100.00","$15,000.00","30%",
"BBB","BOND FUND","700","$50.00","$35,000.00","70%",
"Account Total","--","--","--","$50,000.00","--",
""",
    "transactions below": """\
Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
1001,STOCK FUND,AAA,620,100,62000,
1001,BOND FUND,BBB,700,50,35000,
1001,FEDERAL MONEY MARKET FUND,MMFXX,3000,1,3000,

Account Number,Trade Date,Transaction Type,Investment Name,Symbol,Shares,Share Price,Net Amount,
1001,2024-01-05,Buy,STOCK FUND,AAA,1,100,-100,
1001,2024-01-06,Buy,STOCK FUND,AAA,1,100,-100,
1001,2024-01-07,Buy,STOCK FUND,AAA,1,100,-100,
1001,2024-01-08,Buy,BOND FUND,BBB,1,50,-50,
""",
    "a fund with a preamble and classes": """\
Example Fund
Fund Holdings as of,"Mar 28, 2024"
Shares Outstanding,"1,000.00"
Stock,"-"
\xa0
Ticker,Name,Asset Class,Market Value,Weight (%),Notional Value,Shares,Price,Currency
X1,CASH COWS FUND,stocks,"62,000.00",62.00,"62,000.00",620,100,USD
X2,A BOND,bonds,"35,000.00",35.00,"35,000.00",700,50,EUR
USD,USD CASH,Cash,"3,000.00",3.00,"3,000.00",3000,100,USD
FUT,A FUTURE,Futures,0.00,0.00,"9,000.00",1,9000,USD
""",
    "sections with subtotals": "Holding,Units,Value ($000)\nEquities,,\nAAA,1,50\nBRK-B,2,12\n"
    "Total equities,,62\nFixed income,,\nBBB,3,35\n,,35\nCash,,3\nGrand total,,100\n",
    "German": "WKN;Stück;Kurs;Einstandswert;Wert in EUR\nAAA;620;100,00;1.000;62.000\n"
    "BBB;700;50,00;1.000;35.000\nLiquidität;;;;3.000\nSumme;;;;100.000\n",
    "units and prices": "Symbol,Quantity,Price\nAAA,620,100\nBBB,700,50\nUSD,3000,1\n",
    "across a row": ",AAA,BBB,Cash\nMarket value,62000,35000,3000\n",
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_a_statement_gives_weights_and_wealth(read, name):
    found = read(STATEMENTS[name], mapping=FUNDS)
    assert_holds(found, 0.62, 0.35, 1e5)
    assert any("is read as market values" in note for note in found.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,stocks\n2024-02-29,0.3\n2024-03-28,0.4\n", "2 rows of weights. Keep today's alone"),
        ("time,stocks\n0,0.3\n1,0.4\n", "2 rows of weights. Keep today's alone"),
        ("date,stocks,bnds\n45379,0.355,0.2\n", "Did you mean 'bonds'"),
        ("Name,Weight,Weight\nstocks,0.3,0.4\nbonds,0.2,0.1\n", "several columns"),
        ("Name,Value A,Value B\nstocks,30,40\nbonds,20,10\n", "'Value A', 'Value B'. Name one"),
        ("units.csv", "'Quantity' holds units, which are not weights"),
        ("Name,No. of shares\nstocks,60\nbonds,40\n", "units, which are not weights"),
        ("Name,Target weight\nstocks,60%\nbonds,40%\n", "'Target weight' holds targets"),
        ("Name,Cost basis\nstocks,600\nbonds,400\n", "no column that is plainly"),
        ("Name,Share balance\nstocks,60\nbonds,40\n", "units, which are not weights"),
        ("Name,Amount,Price\nstocks,60,5\nbonds,40,9\n", "no column that is plainly"),
        ("Name,Holding,Price\nstocks,0.6,5\nbonds,0.4,9\n", "no column that is plainly"),
        ("Name,Amount\nstocks,0.35\nbonds,0.5\n", "could hold weights, units or money"),
        ("Name,Value,Rating\nstocks,5,A\nXYZ,4,Gold\n", "'XYZ' is not an asset"),
        ("Name,Class,Value\nstocks,,9\nX,stocks,5\nY,stocks,4\n", "equals the sum of the"),
        ("stocks,600\nbonds,400\n", "600 under column 2 is no weight"),
        ("Name,Value,Weight\nstocks,700,60%\nbonds,300,40%\n", "'Value' and 'Weight' give"),
        ("Name,Value\nstocks,700\nbonds,300\nTotal,1200\n", "total is 1200, but the values"),
        ("Name,Value\nstocks,700\nbonds,lots\ngold,1\n", r"line 3 \(bonds\): 'lots' is not a"),
        ("Name,Value,Type\nstocks,7,Cash\nXYZ,3,Cash\nABC,1,Cash\n", "'XYZ' is not.*Nor are ABC"),
        ("Name,Value\nXYZ,700\n", "'XYZ' is not an asset.*--map"),
        ("Name,Value,Currency\nstocks,700,USD\nbonds,300,JPY\n", r"mix currencies \(JPY, USD\)"),
        ("Name,Value\nstocks,$700\nbonds,€300\n", "mix currencies"),
        ("Account,Name,Weight\nA,stocks,100%\nB,bonds,100%\n", "shares of each account"),
        ("Date,Name,Value\n2024-01-31,stocks,5\n2024-02-29,stocks,6\n", "lines of one date"),
        ("Name,Weight\nstocks,0.3\nstocks,0.2\n", "'stocks' appears twice"),
        ("Name,Weight\nstocks,50%\nCash,20%\n", "cash is 0.2, but the weights leave over 0.5"),
        ("Name,Value\nstocks,0\nCash,-5\n", "no wealth"),
        ("Name,Value\n", "no names with weights or values"),
    ],
)  # fmt: skip
def test_a_file_that_leaves_the_holdings_open_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_security_with_no_value_gets_a_warning(read):
    assert "line 3 has no figure" in read("Name,Value\nstocks,5\nXYZ,n/a\nbonds,5\n").warnings[0]


def test_a_column_can_be_named(read):
    assert_holds(read("target.csv", column="target allocation"), 0.6, 0.4)
    with pytest.raises(InputError, match="'Actual %' holds weights, 'Value' holds market values"):
        read("target.csv", column="Amount")


def test_a_table_maps_securities_and_splits_a_balanced_fund(read, tmp_path):
    mapping, held = tmp_path / "map.csv", "Symbol,Value\nAAA,320\nMIX,500\nBBB,150\nBILL,30\n"
    mapping.write_text(
        "Name,Ticker,Asset class,Share\nA,AAA,Stocks,\nM,MIX,stocks,60%\nM,MIX,bonds,40%\n"
        "B,BBB,bonds,100%\nT,BILL,cash,\n"
    )
    assert_holds(read(held, mapping=mapping), 0.62, 0.35, 1000)
    for text, message in (
        ("AAA,stocks\nBBB,bnds\n", "line 2: 'bnds' is not an asset.*Did you mean 'bonds'"),
        ("AAA,stocks\nAAA,bonds\n", "shares that add up to 2"),
        ("AAA,shares\n", "names no asset"),
    ):
        mapping.write_text(text)
        with pytest.raises(InputError, match=message):
            read(held, mapping=mapping)


def test_accounts_in_sheets_frames_and_parquet(tmp_path):
    joint = pd.DataFrame({"Symbol": ["stocks", "Cash"], "Value": [470.0, 30.0]})
    pension = pd.DataFrame({"Balance": [150.0, 350.0]}, ["stocks", "bonds"])
    with pd.ExcelWriter(book := tmp_path / "held.xlsx") as writer:
        joint.to_excel(writer, sheet_name="Joint 2", index=False)
        pension.to_excel(writer, sheet_name="Pension")
    pension.to_parquet(tmp_path / "pension.parquet")
    with pytest.raises(InputError, match="Joint 2, Pension each hold positions"):
        read_holdings(book, ASSETS)
    assert_holds(read_holdings(book, ASSETS, sheet="2"), 0.3, 0.7, 500)
    assert_holds(read_holdings(book, ASSETS, sheet="all"), 0.62, 0.35, 1000)
    assert_holds(read_holdings([joint, tmp_path / "pension.parquet"], ASSETS), 0.62, 0.35, 1000)


def test_a_fixed_mix_takes_the_targets_or_the_values():
    for name, weights in (("target.csv", [0.6, 0.4]), ("values_only.csv", [0.62, 0.35])):
        table = read_policy_table(CASES / name, ["stocks", "bonds"])
        assert table.weights[0] == pytest.approx(weights)


def test_a_problem_takes_its_benchmark_and_holdings_from_files_beside_it(tmp_path):
    shutil.copy(CASES / "index.csv", tmp_path)
    (tmp_path / "held.csv").write_text(STATEMENTS["German"], encoding="utf-8")
    (tmp_path / "map.csv").write_text("AAA,stocks\nBBB,bonds\n")
    limits = {"benchmark": "index.csv", "max_tracking_error": 0.03}
    files = {"holdings": {"file": "held.csv", "map": "map.csv"}, "constraints": limits}
    (path := tmp_path / "problem.yaml").write_text(yaml.safe_dump(PROBLEM | files))
    with pytest.warns(UserWarning):
        document = load_problem(path).document()
    benchmark = {"stocks": 0.65, "gold": 0, "bonds": 0.35}
    assert document["constraints"]["benchmark"] == pytest.approx(benchmark)
    assert document["holdings"] == pytest.approx([0.62, 0, 0.35])
    assert document["initial_wealth"] == 1e5
    given = read_problem_argument(str(path), [f"problem.constraints.benchmark={CASES}/target.csv"])
    assert given.document["constraints"]["benchmark"]["stocks"] == pytest.approx(0.72)


def test_the_file_s_wealth_puts_the_trades_in_money(tmp_path):
    (problem := tmp_path / "problem.yaml").write_text(yaml.safe_dump(PROBLEM))
    (held := tmp_path / "held.csv").write_text(STATEMENTS["a table for each account"])
    (mapping := tmp_path / "map.csv").write_text("AAA,stocks\nBBB,bonds\n")
    quick = ["recipe.dual.steps=0", "recipe.policy.steps=0", "recipe.selection_paths=64"]
    call("train", problem, "--out", run := tmp_path / "run", *quick, "wandb.mode=off")
    printed = call(
        "weights", run, "--holdings", held, "--map", mapping, "--json", "verify.paths=256"
    )
    record = json.loads(printed.stdout)
    assert record["wealth"] == 1e5 and "'Mkt Val (Market Value)' is read as" in printed.stderr
    bought = 1e5 * record["weights"]["stocks"] - 62000
    assert record["trades_in_money"]["stocks"] == pytest.approx(bought)
    frame = jobs.trades(run, CASES / "values_only.csv")
    assert frame.loc["stocks", "trade_in_money"] == pytest.approx(bought)
    halved = jobs.trades(run, read_holdings(held, ASSETS, mapping), wealth=5e4)
    assert halved.loc["stocks", "trade_in_money"] == pytest.approx(bought / 2)


def test_a_subtotal_of_cash_is_not_counted_twice(read):
    text = "Holding,Value\nAAA,90\nMoney market fund,6\nUSD,4\nCash & equivalents,10\n"
    with pytest.raises(InputError, match="'Cash & equivalents' equals the sum"):
        read(text, mapping=FUNDS)
