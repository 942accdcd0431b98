"""Made-up downloads in the layouts of brokers. Most hold the same 7,300."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.readers.holdings import read_holdings

PRICES = pd.Series({"SPY": 490.0, "AGG": 99.0, "BRK-B": 400.0, "Fund": np.nan})
HELD = {"SPY": 5000, "AGG": 2000, "(cash)": 300}
POSITIONS = "Symbol,Quantity,Price,Market Value\nSPY,10,500,5000\nAGG,20,100,2000\nCash,,,300\n"
TRADES = """Account,Trade Date,Transaction Type,Symbol,Shares,Share Price,Net Amount
77,01/02/2024,Buy,SPY,10,400,-4000
77,02/02/2024,Dividend,AGG,0,1,12.5
77,03/02/2024,Funds Received,,0,1,900
77,04/02/2024,Sell,BRK-B,-1,300,300
"""
LAYOUTS = {
    "transactions below": f"{POSITIONS}\n\n{TRADES}",
    "transactions above": f"{TRADES}{POSITIONS}",
    "open orders": f"{POSITIONS}\nSymbol,Side,Quantity,Status\nBRK-B,Buy,5,Open\n",
    "dividends": "Fund,Pay Date,Units,Amount\nBRK-B,1/2/24,5,50\n\nFund,Value\nSPY,5000\nAGG,2000\ncash,300",
    "a plan beside the amounts": "asset,amount,action\nSPY,5000,hold\nAGG,2000,buy\ncash,300,keep\n",
    "lots under their dates": """Symbol,Quantity,Price,Value
SPY,10,500,5000
  03/14/2019,4,500,2000
  07/22/2021,6,500,3000
AGG,20,100,2000
  11/05/2020,20,100,2000
Cash,,,300
Total,,,7300
""",
    "lots that repeat the symbol": """Symbol,Acquired,Quantity,Value
SPY,Various,10,5000
SPY,2019-03-14,4,2000
SPY,2021-07-22,6,3000
AGG,2020-11-05,10,1000
AGG,2020-12-05,10,1000
Cash,,,300
""",
    "two equal accounts": "Symbol,Quantity,Value\nSPY,5,2500\nSPY,5,2500\nAGG,20,2000\nCash,,300\n",
    "a margin loan": f"{POSITIONS}Sweep,,,200\nMargin balance,,,-200\n",
    "a money market fund": """Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
77,INDEX 500,SPY,10,500,5000.00,
77,TOTAL BOND,AGG,20,100,2000.00,
77,Federal Money Market Fund,XMFXX,300.000,1.0,300.000,
""",
    "footnote marks": """Account,Symbol,Description,Quantity,Last Price,Current Value,Cost Basis Total,Type
X1,ZZZXX**,HELD IN MONEY MARKET,,,$250.00,,Cash,
X1,SPY*,INDEX,10,$500.00,$5000.00,$4000.00,Cash,
X1,AGG (1),BONDS,20,$100.00,$2000.00†,$2100.00,Cash,
X1,Pending Activity,,,,$50.00,,

"The data in this file, as of 2024, are for your information, and no offer."
"Date downloaded 01/02/2024 9:00 AM ET"
""",
    "a statement": """Account Type,Beginning mkt Value,Ending mkt Value
Mine,6900,7300
,,
Symbol/CUSIP,Description,Quantity,Price,Beginning Value,Ending Value,Cost Basis
X123,,,,,,
Stocks,,,,,,
SPY,INDEX,10,500,4500.5,5000.00,4000
SubTotal of Stocks,,,,,5000.00,4000
Bonds,,,,,,
AGG,BONDS,2000,100,N/A,2000.00,2100
SubTotal of Bonds,,,,,2000.00,2100
Core Account,,,,,,
CASH,,300,1,100,300.00,N/A
SubTotal of Core Account,,,,,300.00,
""",
    "a line break in a cell": 'Symbol,Name,Value\nSPY,"An\nindex",5000\nAGG,3" bond,2000\nCash,2" pile,300\n',
    "rows of nothing": f"{POSITIONS}OLD,0,33,0\nFutures Positions Market Value,--,--,$0.00\nTotal,,,7300\n",
    "two accounts": """"Positions for all accounts as of 01/02/2024"

"Brokerage ...123"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Day Chng $ (Day Change $)"
"SPY","INDEX","4","$500.00","$2,000.00","$1.00"
"Cash & Cash Investments","--","--","--","$100.00","$0.00"
"Account Total","--","--","--","$2,100.00","$1.00"

"Roth ...456"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Day Chng $ (Day Change $)"
"SPY","INDEX","6","$500.00","$3,000.00","$1.00"
"AGG","BONDS","20","$100.00","$2,000.00","$1.00"
"Cash & Cash Investments","--","--","--","$200.00","$0.00"
"Account Total","--","--","--","$5,200.00","$2.00"
""",
    "local and converted values": """Product,Symbool/ISIN,Aantal,Slotkoers,Lokale waarde,,Waarde in EUR
CASH & CASH FUND (EUR),,,,EUR,"200,00","200,00"
CASH & CASH FUND (USD),,,,USD,"110,00","100,00"
SPY,US0000000001,10,"550,00",USD,"5500,00","5000,00"
AGG,NL0000000002,20,"100,00",EUR,"2000,00","2000,00"
""",
    "sections with a prefix": """Statement,Header,Field Name,Field Value
Statement,Data,Period,"January 1, 2026 - January 31, 2026"
Net Asset Value,Header,Asset Class,Prior Total,Current Total,Change
Net Asset Value,Data,Stock,6000,7000,1000
Net Asset Value,Data,Total,6300,7300,1000
Open Positions,Header,Kind,Asset Category,Currency,Symbol,Quantity,Cost Basis,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,SPY,10,4000,500,5000
Open Positions,Data,Lot,Stocks,USD,SPY,10,4000,500,5000
Open Positions,Data,Summary,Stocks,USD,AGG,20,2100,100,2000
Open Positions,Total,,Stocks,USD,,,6100,,7000
Open Positions,Data,Summary,Cash,USD,USD,300,300,1,300
Trades,Header,Kind,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,Order,USD,SPY,"2026-01-02, 09:30:00",10,400,-4000
Dividends,Header,Currency,Date,Description,Amount
Dividends,Data,USD,2026-01-15,SPY Cash Dividend,25.00
Dividends,Data,Total,,,25.00
""",
    "German": """Depotübersicht vom 02.01.2024
Kunde;Muster

Bestand;Bezeichnung;WKN;Währung;Einstandskurs;Einstandswert;Aktueller Kurs;Kurswert in EUR;Gewinn/Verlust
10;SPY;A0AET0;USD;400,00;4.000,00;550,00;5.000,00;1.000,00
20;AGG;A0RM44;EUR;105,00;2.100,00;100,00;2.000,00;-100,00
;Verrechnungskonto;;EUR;;;;300,00;
;Depotwert gesamt;;;;6.100,00;;7.300,00;900,00
""",
    "French": """Libellé;Quantité;Prix de revient;Cours;Valorisation;+/- value latente
SPY;10;400,00;500,00;5 000,00 €;1 000,00 €
AGG;20;105,00;100,00;2 000,00 €;-100,00 €
Espèces;;;;300,00 €;
Total;;;;7 300,00 €;
""",
    "Spanish": """Valor;Títulos;Precio medio;Valor de compra;Valor actual
SPY;10;400,00;4.000,00;5.000,00
AGG;20;105,00;2.100,00;2.000,00
Efectivo;;;;300,00
""",
    "Swedish": """Namn;Volym;Anskaffningsvärde;Marknadsvärde;Valuta
SPY;10;4000,00;5000,00;SEK
AGG;20;2100,00;2000,00;SEK
Likvida medel;;;300,00;SEK
Summa;;;7300,00;SEK
""",
    "Japanese": """銘柄,保有数量,取得金額,評価額,評価損益
SPY,10,4000,5000,1000
AGG,20,2100,2000,-100
預り金,,,300,
合計,,6100,7300,900
""",
    "pence and pounds": """Client Name:,A Person
Stock value:,"7,000.00"
Total value:,"7,300.00"

Code,Stock,Units held,Price (pence),Value (£),Cost (£)
SPY,Index,10,"50,000","5,000.00","4,000.00"
AGG,Bonds,20,"10,000","2,000.00","2,100.00"
,Cash,,,300.00,
,Totals,,,"7,300.00","6,100.00"
""",
    "tax lots": """Symbol,Date Acquired,Quantity,Price Paid,Total Cost,Market Value
SPY,01/02/2020,4,300,1200,2000
SPY,01/02/2021,6,400,2400,3000
AGG,01/02/2022,20,105,2100,2000
Cash,,,,,300
""",
    "subtotals by class, above their rows": """Holding,Quantity,Value
Equities,,5000
SPY,10,5000
Fixed income,,2000
AGG,20,2000
Cash,,300
Total,,7300
""",
    "a total on top": "Name,Value\nTotal,7300\nSPY,5000\nAGG,2000\nCash,300\n",
    "a total with no name": f"{POSITIONS},,,7300\n",
    "a table for each class": """Equities
Symbol,Shares,Price,Market Value
SPY,10,500,5000

Fixed income
Security,Face Value,Price,Accrued Interest,Market Value
AGG,2000,100,3,2000

Cash
Description,Balance
Cash balance,300
""",
    "opening and closing": """Fund,Opening Balance,Contributions,Closing Balance
SPY,4000,100,5000
AGG,1900,100,2000
Cash,0,0,300
""",
    "values at two dates": "Fund,Value 2023-12-31,Value 2024-12-31\nSPY,1,5000\nAGG,2,2000\nCash,3,300\n",
    "a header of two rows": """,,Cost,Market
Symbol,Quantity,Value,Value
SPY,10,4000,5000
AGG,20,2100,2000
Cash,,300,300
""",
    "a subtotal for each account": """Account,Symbol,Quantity,Book Value,Market Value,Currency
IRA,SPY,10,4000,5000,CAD
IRA Total,,,4000,5000,CAD
Joint,AGG,20,2100,2000,CAD
Joint,Cash,,,300,CAD
Joint Total,,,2100,2300,CAD
Grand Total,,,6100,7300,CAD
""",
    "a price in another currency": """Symbol,Quantity,Price,Price Currency,Market Value,Market Value Currency
SPY,10,370,USD,5000,CAD
AGG,20,100,CAD,2000,CAD
Cash,,,,300,CAD
""",
}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "mine.csv").write_text(text, encoding="utf-8")
        return read_holdings(tmp_path / "mine.csv", PRICES)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_current_value_of_each_position(read, layout):
    held, messages = read(LAYOUTS[layout])
    assert (held, messages.warnings) == (HELD, [])


def test_a_workbook_with_a_sheet_of_transactions(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, text in (("Activity", TRADES), ("Positions", POSITIONS)):
            rows = [line.split(",") for line in text.splitlines()]
            pd.DataFrame(rows).to_excel(book, sheet_name=name, index=False, header=False)
    assert read_holdings(tmp_path / "a.xlsx", PRICES)[0] == HELD


@pytest.mark.parametrize("row", ["-2,400,-800", "-2,400,800", "(2),400,($800.00)", "2-,400,800-"])
def test_a_short_position_is_negative(read, row):
    held, messages = read(f"{POSITIONS}BRK/B,{row}\nTotal,,,6500\n")
    assert (held, messages.warnings) == (HELD | {"BRK-B": -800}, [])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            f"{POSITIONS}Account Total,,,9000\n",
            "own total in line 5 is 9,000.00, but the rows add up to 7,300",
        ),
        (f"Total value,9000\n\n{POSITIONS}", "add up to 7,300.00, without .*9000"),
        (f"{POSITIONS}Fee,,-450,\n", "Fee in line 5 has no value"),
        (
            "Symbol,Name,Quantity,Price,Opening Value,Ending Value,Cost\nSPY,A,10,500,1,5000,1\n"
            "AGG,B,20,100,1,2000,1\nCASH,300,1,250,300,N/A,\n",
            "shifted from under their headings",
        ),
        ("Walor,Ilosc,Notowanie,Wycena\nSPY,10,500,5000\nAGG,20,100,2000\ncash,,,300\n", "product of"),
    ],
)
def test_a_doubt_is_a_warning(read, text, warning):
    held, messages = read(text)
    assert held == HELD
    assert len(messages.warnings) == 1
    assert pd.Series(messages.warnings).str.contains(warning).all()


def test_the_files_price_stands_in_for_the_historys_and_checks_it(read):
    held, messages = read("Symbol,Quantity,Purchase Price,Last Price\nSPY,10,1,250\nFund,20,2,50\n")
    assert held == {"SPY": 4900, "Fund": 1000}
    assert "SPY costs 250.00 in line 2, but 490.00" in messages.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRADES, "lists transactions"),
        ("Date,Type,Symbol,Amount\n2024-01-02,Buy,SPY,5000\n2024-01-03,Sell,SPY,200\n", "lists transactions"),
        ("Symbol,Currency,Quantity,Value\nSPY,USD,10,5000\nAGG,CAD,20,2000\n", r"USD \(SPY.*CAD \(AGG"),
        ("Symbol,Quantity,Price,Value\nSPY,2,5 USD,10\nAGG,3,2 CAD,6\n", "currencies.*USD.*CAD"),
        ("Symbol,Value\nSPY,$5000\nAGG,€2000\n", r"currencies.*\$.*EUR"),
        ("Symbol,Ccy,Value\nSPY,usd,5000\nAGG,ILS,2000\n", "currencies.*USD.*ILS"),
        ("Symbol,Value (USD)\nSPY,5000\n\nSymbol,Value (CAD)\nAGG,2000\n", "currencies.*USD.*CAD"),
        ("Symbol,Value USD,Value CAD\nSPY,5000,\nAGG,,2000\n", "currencies.*USD.*CAD"),
        ("Symbol,Quantity,Value\nUSD\nSPY,1,5000\nCAD\nAGG,2,2000\n", "currencies.*USD.*CAD"),
        (
            "CAD account\nSymbol,Value\nSPY,5000\n\nUSD account\nSymbol,Value\nAGG,2000\n",
            "currencies.*CAD.*USD",
        ),
        ("Symbol,Value\nSPY,5000\nCash (USD),1\nCash (EUR),2\n", "currencies.*USD.*EUR"),
        (LAYOUTS["sections with a prefix"].replace("USD,AGG", "CAD,AGG"), "currencies.*USD.*CAD"),
        (f"{POSITIONS},1,90,90.01\n", "line 5.*worth 90.01"),
        (f"{POSITIONS}Total Bond Fund,5,10,50\n", "'Total Bond Fund' is none of the assets"),
        ("Name,Value\nSPY,5000\nTotal Bond Fund,50\n", "'Total Bond Fund' is none of the assets"),
        ("Name,Value\nSPY,5000\nUS Cash Cows 100,50\n", "'US Cash Cows 100' is none of the assets"),
        (f"{POSITIONS}Cash America Inc,5,10,50\n", "'Cash America Inc' is none of the assets"),
        ("Symbol,Cost Basis\nSPY,4000\n", "head it 'amount' or 'shares'"),
    ],
)
def test_what_would_give_a_wrong_wealth_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@given(
    st.lists(st.sampled_from(["SPY", "AGG", "Cash", "Other", "", "Total", "Loan", "Bonds"]), max_size=6),
    st.sampled_from(["", "3"]),
)
def test_no_row_of_money_is_dropped_in_silence(tmp_path_factory, names, quantity):
    path = tmp_path_factory.mktemp("held") / "mine.csv"
    rows = [f"{name},{quantity},{1000 * 3**at + 0.25}" for at, name in enumerate(["SPY", *names])]
    path.write_text("\n".join(["Symbol,Quantity,Value", *rows]))
    try:
        held, messages = read_holdings(path, PRICES)
    except ValueError:
        return
    assert messages.warnings or sum(held.values()) == sum(float(row.split(",")[2]) for row in rows)
