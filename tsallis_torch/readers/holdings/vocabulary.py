"""The words of brokers' downloads, in the main languages of Europe and East Asia."""

import re
import unicodedata
from functools import lru_cache

from tsallis_torch.readers.tables.cells import currency_of


def _words(choices: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{choices})(?![a-z])")


# A heading has the first role that fits. So a cost value is no value, and a value date no value either.
_ROLES = {
    "trade": _words(
        r"transa[ck]\w+|trans code|(?<!last )trade date|settle\w* date|(?<!corporate )action|activity"
        r"|buy ?/ ?sell|proceeds|commissions?|order ?(id|type|nummer)|buchung\w*|date sold|limit price"
        r"|operation|operazione|operacion|約定日"
    ),
    "date": _words(r"date|datum|data|fecha|dato|as of|日付|日期"),
    "currency": _words(
        r"^(\w+ ){0,2}(currency|ccy|cur|curr|wahrung|devise|valuta|divisa|moneda)( code| primary)?$"
    ),
    "other": _words(
        r"%|cost|basis|book|gain|loss|change|chg|price|per|percent(age)?|weights?|trade|nav|p ?[/&]? ?l"
        r"|profit|begin(ning)?|opening|start(ing)?|prior|previous|prev|initial|original|purchase"
        r"|paid|buy|acquisition|bought|invested value|value invested|last (month|year)|yesterday"
        r"|(un)?reali[sz]ed|accrued|par|face|intrinsic|loan|margin|available|target|returns?|income|dividends?"
        r"|(kauf|einstand|anschaffung|vortag|aankoop|inkop|anskaff)\w*|kurs|koers|cours|achat|revient"
        r"|[+-]/[+-]|(plus|moins) values?|carico|prezzo|precio|compra|coste|costo|取得\w*|\w*損益\w*|成本\w*"
    ),
    "market value": _words(
        r"(market|mkt|current|cur|present|latest|position|total|ending|end|closing|account|portfolio|net)"
        r"\.? val(ue)?|net liq\w*"
        r"|(kurs|markt|depot|gesamt)wert|marktwaarde|valorisation|controvalore|marknadsvarde|markedsv\w+"
        r"|valeur (de marche|actuelle)|valore? (d[ei] merca[dt]o|a[ct]tuale?)|\w*評価額\w*|\w*市值"
    ),
    "quantity": _words(
        r"shares|quantity|qty|units|count|positions?|stuck\w*|stueck\w*|stk|anzahl|bestand|aantal|antall?|volym"
        r"|quantit[ea]|cantidad|titulos|quantidade|\w*数量|\w*株数"
    ),
    "value": _words(r"values?|worth|wert|waarde|valeur|valore|varde|verdi|værdi|wartosc"),
    "amount": _words(r"amounts?|balance|betrag|bedrag|montant|importo|importe|saldo|valor|^dollars$"),
    "name": _words(
        r"^(?!account|plan)(\w+ )?(names?|description)|^(asset|fund|security|instrument|holding|stock)s?$"
        r"|symbo+l\w*|tickers?|code|isin|cusip|wkn|sedol|produ[ck]t|investments?|bezeichnung|wertpapier\w*"
        r"|naam|na[mv]n|nom|libelle|produit|titolo|prodotto|producto|nombre|銘柄\w*|\w*(代码|名称)"
    ),
}
VALUES = ("amount", "value", "market value")
"""The roles of a column of money, from the least sure to the surest."""

LOCAL = _words(r"local|lo[ck]ale?|lokal\w+|native|trading|fremdwahrung")
BASE = _words(r"base|account currency|reporting")
PLAIN_DATE = _words(r"^(date|datum|data|fecha|dato|as of|as of date|date/time|日付|日期)$")
TIME = re.compile("dat[aeuo]|time|fecha|日")
CURRENT = re.compile("(market|mkt|current) (val|price)|unreali")
SIDE = _words(r"side|direction|long ?/ ?short|^position( type)?$")
TRADE = _words(r"^(buy|bought|sell|sold|dividend|reinvest\w*|deposit|withdrawal|kauf|verkauf|achat|vente)")
TOTAL = _words(
    r"(sub ?)?total[se]?|sum|(zwischen)?summe|gesamt\w*|depotwert|(sub)?totaal|totalt|summa|合計|合计"
    r"|(account|portfolio) value|net liq\w*"
)
FUND = _words(r"fund|index|etf|trust|inc|corp|plc|sa|se|return|world|(market|mkt)(?! val)")
"""Tells a holding that is called Total from a total."""
PRICE = _words(
    r"^((last|current|market|mkt|close|closing|share|unit) )?price\W*$|^(aktueller )?kurs$|^cours$"
)
CASH = _words(
    r"cash|money market|mmkt|sweep|core (position|account)|settlement fund|pending|unsettled|accrued \w+"
    r"|bargeld|guthaben|liquidit\w+|verrechnungskonto|kontostand|contanten|especes|efectivo|現金|现金|預り金"
    r"|margin (balance|loan|debit)|likvid\w*|kontant\w*"
)

_SIGNS = {"€": "EUR", "£": "GBP", "₹": "INR", "₩": "KRW", "円": "JPY", "zł": "PLN", "Kč": "CZK", "GBp": "GBX"}
_SIGNS |= {"US$": "USD", "C$": "CAD", "CA$": "CAD", "A$": "AUD", "AU$": "AUD", "HK$": "HKD", "R$": "BRL"}
SHARED_SIGNS = {"$": r"..D|MXN", "¥": "JPY|CNY", "kr": "[SND].K"}
"""The codes for which a sign may stand."""


def fold(text: str) -> str:
    """Return "market value" for "MarketValue" or "MARKET_VALUE", without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text[:200])
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced)).casefold()


@lru_cache(10_000)
def role_of(heading: str) -> str:
    """Return what a column with this heading holds, such as "quantity", or "" if the heading does not say."""
    text = fold(heading)
    if heading and currency_of(heading.upper()) == heading.upper():
        return "amount"
    if re.search("amount invested|invested amount", text):  # It may be the cost, or the worth.
        return ""
    if re.search(r"(value|balance) as of", text):
        return "value"
    return next((role for role, words in _ROLES.items() if words.search(text)), "")


def currency_in(text: str, any_case: bool = True) -> str:
    """Return the code of the currency that a number or a heading names, or its sign if many share it."""
    found = currency_of(text) or currency_of(text.upper() if any_case else "")
    return _SIGNS.get(found, found)
