# ruff: noqa: RUF001
"""What the names of columns and the text around a table mean, in the languages that data providers use."""

import re
import unicodedata
from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache

from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables.cells import currency_of


@lru_cache(50_000)
def fold(name: str) -> str:
    """Return the letters of a name in lower case, without accents or a remark other than "(adjusted)"."""
    name = unicodedata.normalize("NFKC", name)
    name = re.sub(r"(?i)\((?!adj).*?\)|\[.*?\]|(?<=close) (adjusted )?close price adjusted.*", "", name)
    letters = unicodedata.normalize("NFKD", name.casefold().replace("ı", "i").replace("ł", "l"))
    return "".join(filter(str.isalpha, letters))


def _words(text: str) -> list[str]:
    return [fold(word) for word in text.split()]


class Field(IntEnum):
    """What a column says about its asset, the most useful first."""

    ADJUSTED = 0
    CLOSE = 1
    LAST = 2  # the last trade, which an exchange may list beside its official close
    PRICE = 3
    RETURN = 4
    BAR = 5  # open, high and low
    OTHER = 6


_FIELD_WORDS = {
    Field.ADJUSTED: """adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice
        adjcloseprice adjustedcloseprice adjustedclosingprice totalreturnindex totreturnindexgrossdvds
        priceadjusted adjclosingprice adjnav adjustednav berschluss bereinigterschlusskurs cierreajus
        cierreajustado clôtureajustée coursdeclôtureajusté fechamentoajustado chiusuraaggiustata
        調整後終値 수정종가""",
    Field.CLOSE: """close closelast closeprice closingprice closing priceclose pxlast prccd prccm schluss
        schlusskurs clôture fermeture cierre fechamento chiusura slot slotkoers zamknięcie slutkurs
        stängningskurs kapanış закрытие 收盘 收盘价 收盤 收盤價 收市 終値 종가""",
    Field.LAST: """lastprice latest latestprice lasttrade zuletzt letzter dernier último laatste
        ostatnio senaste şimdi terakhir""",
    Field.PRICE: """price prices last nav navpershare value obsvalue prc settle settlement level
        indexlevel priceusd kurs preis cours prix precio preço prezzo koers cena fiyat цена 单位净值
        基準価額 netassetvalue realprice realclose nominalprice nominalclose inflationadjustedprice
        inflationadjustedclose valeurliquidative valorliquidativo anteilswert anteilpreis rücknahmepreis
        기준가""",
    Field.RETURN: """return returns ret totalreturn dailyreturn monthlyreturn logreturn logreturns
        excessreturn""",
    Field.BAR: """open high low openprice highprice lowprice priceopen pricehigh pricelow pxopen pxhigh
        pxlow erster eröffn eröffnung hoch tief ouv ouverture plushaut plusbas apertura abertura máximo
        mínimo máxima mínima massimo minimo otwarcie najwyższy najniższy откр макс мин 开盘 最高 最低
        始値 高値 安値 시가 고가 저가""",
    Field.OTHER: """volume vol volumen wolumen volumes totalvolume pxvolume turnover umsatz stücke marketcap
        openint openinterest vwap trades tradecount adjopen adjhigh adjlow adjvolume sharesoutstanding
        netassets totalnetassets aum fondsvolumen actifnet patrimonio 純資産総額 累计净值""",
}


_DETAIL_WORDS = {
    Role.TOTAL_RETURN: "totalreturn totalreturns totret dailytotalreturn monthlytotalreturn",
    Role.DIVIDEND: """dividend dividends div divs dividendamount divcash divamt cashdividend cashdividends
        exdividend exdividends dividendpershare dividendspershare distribution distributions totaldistribution
        capitalgains dividende dividenden ausschüttung dividendo dividendos dywidenda дивиденды 分红 配当
        分配金""",
    Role.SPLIT: "split splits stocksplit stocksplits splitfactor splitcoefficient splitratio",
    Role.FACTOR: "adjfactor 复权因子",
    Role.PREVIOUS: """prevclose previousclose preclose priorclose prevcloseprice previouscloseprice
        previousclosingprice vortag 前收盘 前收盘价 昨收 昨收价""",
    Role.CHANGE: """change chg var changepercent percentchange pctchange pctchg changepct netchange netchg
        dailychange pricechange return returns dailyreturn monthlyreturn variation variación variação
        variazione veränderung zmiana изм изменение fark 涨跌幅 日增长率
        涨跌额 漲跌幅 前日比 변동 등락률""",
}
_DETAILS = {word: detail for detail, text in _DETAIL_WORDS.items() for word in _words(text)}
# Other names are known by a part, unless another part shows that they are of some other quantity or period.
_DETAIL_PARTS = {
    Role.TOTAL_RETURN: "total.*return",
    Role.DIVIDEND: "dividend|distribution",
    Role.PREVIOUS: "(prev|prior|yesterday).*(clos|price|nav)",
    Role.CHANGE: "(?<!ex)change|chg|return",
}
_NO_DETAIL = re.compile(
    "yield|ratio|growth|date|cum|ytd|year|annual|week|vol|interest|cap|outstanding|excess|without|futur"
    "|income|bond|reinvest"
)
_FIELDS = dict.fromkeys(_DETAILS, Field.OTHER)
_FIELDS |= {word: field for field, text in _FIELD_WORDS.items() for word in _words(text)}

DATE_WORDS = _words(
    """date dates datetime tradedate tradingdate pricedate observationdate asofdate effectivedate caldt
    datadate datum data fecha tarih tanggal dato дата 日期 交易日期 日付 年月日 날짜 일자 timeperiod
    yyyymm yyyymmdd timestamp time snappedat opentime timeopen unix period day week month quarter
    year jahr monat année mois año"""
)
ASSET_WORDS = _words(
    """symbol symbols ticker tickers tic asset instrument security stock fund coin pair isin wkn ric
    permno tscode code company name series variable id"""
)
DATE_PARTS = {
    "month": _words("month mon mo mm monat mois mes mese maand månad месяц 月"),
    "day": _words("day dd tag jour dia giorno dag день 日"),
    "quarter": _words("quarter qtr q quartal trimestre"),
}
COUNTER_WORDS = _words("unnamed idx id no nr row obs step") + DATE_WORDS
AMBIGUOUS_WORDS = _words("value nav last level")  # for a price, but also tickers or styles of investing
NO_ASSET_WORDS = _words("volume change changepercent pctchange pctchg marketcap weekday dayofweek")

_RATE = re.compile(
    r"rfr?|rfrate|rfree|.*risk(free|less).*|billrate|(us)?(m|mo|month)?(t|treasury)bills?(rate)?"
)
_RATE_WITHIN = re.compile(
    r"(?i)(?<![a-z])((t|treasury)?\W{0,2}bills?|euribor|libor|eonia|sonia|estr"
    r"|(cash|short|deposit|overnight|bank|base|policy)[\W_]rate)(?![a-z])"
)
# Well-known short rates, which are quoted in percent a year.
QUOTED_RATE = re.compile(r"(?i)dtb(3|6|4wk|1yr)|tb[36]ms|d?gs[136]mo?|fedfunds|dff|effr|sofr|\^irx")
names_yield = re.compile(
    r"(?i)(?<![a-z])((?<!high\W)yields?|yld|yt[mw]|(?<!floating )rate(?! of)|d?gs\d+|taux)(?![a-z])"
    r"|\^(tnx|fvx|tyx)|umlaufrendite|zins(satz)?$|利回り"
).search
_EXCHANGE_RATE = re.compile(
    r"(?i)exchange[\W_]?rate|^fx([\W_]|$)|wechselkurs|taux de change|tipo de cambio|為替|汇率"
    r"|^d?ex(us[a-z]{2}|[a-z]{2}us)$"
)
_CURRENCY_PAIR = re.compile(r"([A-Z]{3})(?:\W|_| PER | TO )?([A-Z]{3})(=X)?(\W+(FX|RATE|SPOT|CURNCY|CLOSE))?")
says_reinvested = re.compile(
    r"(?i)r[eé]-?inve[sr]t|wiederan|herbeleg|återinvest|реинвест"
    r"|再投[資资]|[复復][权權]|재투자|(incl\w*\.?|with) div"
).search
PLAIN_RATE = re.compile(r"(?i)(?!.*(infl|exchange|\d))([a-z]+[ _]){0,3}(rate|taux|(leit)?zins(satz)?)\W*")
CASH_FUND = re.compile(r"(?i)^cash(?!\W*(flow|div))|money|deposit|geldmarkt")
RATIO = re.compile(r"(?i)(?<![a-z])(ratio|cape|p/?e|yield)(?![a-z])")  # these move with the price too
TOTAL = re.compile(r"(?i:total([\W_]*ret(urns?)?|\W*$))|(?<![A-Za-z])(TRI?|tr)(?![A-Za-z])")
INCOME = re.compile(
    r"(?i)(income|dividend|coupon)[\W_]*ret(urns?)?|(?<![a-z])(?<!fixed )(income|ir|dividends?)\W*$"
)
PART = re.compile(
    rf"{INCOME.pattern}|(?-i:\bIR\b)|(?<![a-z])(pr(?![a-z])|(price|capital)([\W_]*(ret(urns?)?|only)|\W*$)"
    r"|cap(ital)?[\W_]*(app(reciation)?|gains?|growth)([\W_]*returns?)?)"
)
# Yields and economic figures, which nobody can hold.
names_statistic = re.compile(
    r"(?i)^(d?gs\d+|\^(tnx|fvx|tyx|vix)|vixcls|cpi(aucsl)?|cape|unrate|earnings)$"
    r"|(bond|treasury|dividend|\d\W?y\w*)\W+(yield|rate)|interest rate|consumer price|\byt[mw]\b"
    r"|^(rsi|macd|adx|atr|[es]?ma ?\W?\d+)\b"
).search
_PRICE_INDEX = re.compile(
    r"(?i)^((us|uk|core)[ _])?(cpi|hicp|rpi|pcepi|ipca?|vpi)([-_ ].*|[a-z]{0,5})$|consumer[ _]price"
    r"|verbraucherpreis|deflator$|^price level$|(^|[ _])infl(a[tcz]i\w+)?([ _](rate|index))?( ?\(.*\))?\W*$"
)
_REAL = re.compile(
    r"(?i)(?<![a-z])(real(?![a-z]|\W*estate)|(inflation|cpi)\W*adj\w*|adjusted for inflation|deflated"
    r"|(constant|\d{4}|today.s) (dollars|euros|pounds|prices|usd|eur))"
)
is_real = _REAL.search  # adjusted for inflation
# A fund of real assets, or of bonds that are linked to inflation, is quoted in nominal terms.
_REAL_FUND = re.compile(r"(?i)real\W*(assets?|propert|return\W+\w*\W*bond)|\b(fund|etf|trust|inc|plc)\b")
_FACTORS = _words("smb hml rmw cma mom umd wml strev ltrev bab qmj")
_CASH = (
    r"(?:risk\W?(?:free|less)|t\W{0,2}bills?|bills?|treasury\W(?:bills?|rates?|yields?)|cash(?!\W(?:flow|div))"
    r"|rf|libor|sofr|euribor|estr|sonia|fed(?:eral)? funds"
    r"|(?:short|short\Wterm|interest|deposit|funding|market)\Wrates?)\b"
)
_FILLER = (
    r"(?:(?:the|an?|u\.?s|local|domestic|one|three|\d+m?|month(?:ly)?|day|return|rate|yield|money|on|of|that)"
    r"\W+){0,8}"
)
_EXCESS = re.compile(
    r"excess[\W_]*(?:[a-z]+\W+){0,3}?ret(?:urn|s?\b)|returns?\W+(?:are |in )?excess\W*$|\(excess\)"
    rf"|\b(?:excess (?:of|over|to)|minus|subtracting|deducting|subtraction of)\W+(?:\w+\W+){{0,6}}?{_CASH}"
    r"|\bexcess (?:of|over)\W+(?:\w+\W+){0,6}?(?:(?<!inflation )rate|yield)|\br\w? ?- ?r_?f\b"
    rf"|(?:\b(?:over|above|beyond|less|net of|relative to)\W+|returns? ?- ?){_FILLER}{_CASH}"
    rf"|\b{_CASH}\W+(?:\w+\W+){{0,4}}?(?:subtracted|deducted|removed)|\brisk premi(?:a|ums)\b"
    r"|über(?:schuss)?rendite|rendements? excédentaire|exceso de (?:retorno|rendimiento|rentabilidad)"
    r"|(?:rendimientos?|retornos?) e[nm] exces|超额收益|超額報酬|超過(?:収益|リターン)|избыточн\w+ доходност",
    re.IGNORECASE,
)
_SUBJECT = r"(?<![\w-]){}\W*( is |=|, the )"  # a column that a sentence defines
_DENIAL = re.compile(
    r"(?i)(\b(not|no|nicht|keine?|before|without|rather than|instead of)|n't"
    r"|\bto (get|obtain|compute|calculate|form))\b"
)
_STOCK_INDEX = re.compile(
    r"(?i)^\^|(?<![a-z])(index|indeks|indice|s&p|sp ?500|spx|gspc|dow jones|djia?|nasdaq ?(com\w*|100)|ndx"
    r"|ixic|russell|wilshire|nikkei|n225|topix|ftse|(euro)?stoxx|msci|cac|ibex|aex|smi|wig ?20|hang seng|hsi"
    r"|sensex|nifty|kospi|tsx)(?![a-z])"
)
# These count dividends, or have none.
_WHOLE_RETURN = re.compile(
    r"(?i)total.?return|(?<![a-z])(tri?|ntr|gross|net|acc\w*|performance|reinvested|bovespa|bvsp)(?![a-z])"
    r"|(incl\w*\.?|with) div|dax|vix|volatility|dollar|bond|yield|commodit|gold|crypto|hous|home|consumer"
    r"|\^[tfi][nvyr]x"
)
_LONGEST_LABEL = 100  # characters. A disclaimer may hold any word.


def field_of(name: str) -> Field | None:
    """Return the field that a column name stands for, if it is one."""
    return _FIELDS.get(fold(name))


def detail_of(name: str) -> Role | None:
    """Return what a column of this name says about the return of the price beside it."""
    if re.fullmatch(r"[-+/%\s]*%[-+/\s]*|\+/-", name):
        return Role.CHANGE
    word = fold(name)
    if word in _DETAILS or _NO_DETAIL.search(word):
        return _DETAILS.get(word)
    return next((detail for detail, part in _DETAIL_PARTS.items() if re.search(part, word)), None)


def says_real(text: str) -> bool:
    """Return whether a heading or a title says that all its returns are real, and is no fund's name."""
    return bool(is_real(text)) and not _REAL_FUND.search(text) and not re.search(r"(?i)nominal|\bnot\b", text)


def without_terms(heading: str) -> str:
    """Return what a heading names, whether in real or in nominal terms."""
    return re.sub(r"(?i)nominal|[\W_]", "", _REAL.sub("", heading)).casefold()


def stem(heading: str) -> str:
    """Return what a heading names, whether it gives the total return or a part."""
    bare = TOTAL.sub("", PART.sub("", heading))
    return re.sub(r"(?i)returns?|index|\b(net|gross)\b|[\W_]", "", bare).casefold()


def names_price_index(*names: str) -> bool:
    """Return whether any of the names is that of a consumer price index or of inflation."""
    return any(_PRICE_INDEX.search(name) and not is_real(name) for name in names)


def is_sure_price(field: Field | None, name: str) -> bool:
    return field is not None and field <= Field.PRICE and fold(name) not in AMBIGUOUS_WORDS


def like_ticker(name: str) -> bool:
    return name.isupper() and len(name) < 6


def split_field(name: str) -> tuple[str, str] | None:
    """Return the asset and the field in a name such as AAPL.Close, Adj Close_AAPL or ('Close', 'AAPL')."""
    if field_of(name) is not None and not re.search(r"\d\d", name):
        return None
    bare = name.strip("()'\" ")
    marks = list(re.finditer(r"[-\s._:|,'\"]+", bare))
    # A field has at most five words, and stands at one end.
    cuts = [(bare[: cut.start()], bare[cut.end() :]) for cut in marks[:5] + marks[5:][-5:]]
    pairs = [pair for left, right in cuts for pair in ((left, right), (right, left)) if pair[0]]
    # Digits do not count in a field's name, so without this test they would vanish into it.
    known = [pair for pair in pairs if field_of(pair[1]) is not None and not re.search(r"\d", pair[1])]
    return max(known, key=lambda pair: len(fold(pair[1])), default=None)


def names_rate(name: str) -> bool:
    """Return whether a name says "risk-free rate", and nothing else."""
    return bool(QUOTED_RATE.fullmatch(name) or (_RATE.fullmatch(fold(name)) and not says_excess(name)))


def may_name_rate(name: str) -> bool:
    """Return whether a name speaks of bills or of a short rate, other than of a fund that holds them."""
    within = _RATE_WITHIN.search(name) and not re.search(r"(?i)\b(etf|fund|ucits)\b|minus| - ", name)
    return names_rate(name) or bool(within and not like_ticker(name))


def names_exchange_rate(name: str) -> bool:
    """Return whether a name says so, or is a pair of currencies such as EURUSD=X or "USD per EUR"."""
    pair = _CURRENCY_PAIR.fullmatch(name.upper())
    return bool(_EXCHANGE_RATE.search(name) or (pair and currency_of(pair[1]) and currency_of(pair[2])))


def names_own_series(name: str) -> bool:
    """Return whether a name is that of a series which is no field of an asset."""
    return may_name_rate(name) or names_price_index(name) or names_exchange_rate(name)


def says_excess(text: str) -> bool:
    """Return whether a sentence or a heading says that returns are net of a risk-free rate."""
    found = _EXCESS.search(text)
    return found is not None and not _DENIAL.search(text[max(found.start() - 30, 0) : found.end()])


def excess_by_name(names: list[str]) -> set[str]:
    """Return those of a table's return columns whose names mark them as excess or long-short returns."""
    sure = [n for n in names if re.search(r"(?i)^(mkt|rm)\W?rf$|[-_ ]rf$|excess", n) or says_excess(n)]
    factors = [name for name in names if fold(name) in _FACTORS]
    # One such name among other assets is more likely a ticker: CMA is a bank, BAB a bond fund.
    if len(factors) + len(sure) < 2 and len(names) > 1:
        factors = [name for name in factors if fold(name) not in ("cma", "bab")]
    return {*sure, *factors}


def excess_by_caption(captions: Iterable[str], names: list[str]) -> set[str]:
    """Return the assets that the captions give excess returns: all, unless they speak of single columns."""
    found: set[str] = set()
    for caption in captions:
        for sentence in filter(says_excess, re.split(r"(?<=[a-z]{3})[.;]\s", caption)):
            named = [name for name in names if name in sentence]
            subjects = [name for name in named if re.search(_SUBJECT.format(re.escape(name)), sentence)]
            found.update(subjects or names)
    return found


def seems_price_only(labels: Iterable[str]) -> bool:
    """Return whether the names and titles of a series are those of a stock index without its dividends."""
    short = [label for label in labels if len(label) < _LONGEST_LABEL]
    return any(map(_STOCK_INDEX.search, short)) and not any(map(_WHOLE_RETURN.search, short))
