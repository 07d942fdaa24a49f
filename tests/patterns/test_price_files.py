"""Price files as their makers save them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from distindex import InputError, patterns
from distindex.patterns.feed import Feed, follow
from tests.patterns.streams import fed, walk

PRICES = ["open", "high", "low", "close"]


def made_bars(seed=0, count=30, start="2024-01-02", step="1D"):
    closes = walk(count + 1, seed, 100.0).round(2)
    opens, closes = closes[:-1], closes[1:]
    columns = {"open": opens, "high": np.maximum(opens, closes) + 1, "low": np.minimum(opens, closes) - 1}
    columns |= {"close": closes, "volume": 10.0 + np.arange(count)}
    return pd.DataFrame(columns, pd.date_range(start, periods=count, freq=step)).round(2)


def text_of(header, line, frame):
    rows = [
        line.format(t=t, s=int(t.timestamp()), o=o, h=h, l=low, c=c, v=int(v))
        for t, o, h, low, c, v in frame.itertuples()
    ]
    return "\r\n".join([*filter(None, [header]), *rows, ""])


def assert_bars(got, frame):
    assert [str(time)[:10] for time in got["time"].to_pylist()] == [str(time)[:10] for time in frame.index]
    np.testing.assert_allclose(got.select(list(frame)).to_pandas(), frame)


def followed(data, **options):
    """Each tick that a monitor is given from these bytes."""

    class Recorder(list):
        def update(self, time, price):
            self.append((time, float(price)))

    ticks = Recorder()
    follow(ticks, Feed(**options), io.TextIOWrapper(io.BytesIO(data), "utf-8"), emit=print, save=list)
    return ticks


OHLCV = "{o},{h},{l},{c},{v}"
MT5 = "<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>", "{o}\t{h}\t{l}\t{c}\t{v}\t0\t3"
HOURLY = {
    "metatrader 4": ("", "{t:%Y.%m.%d,%H:%M}," + OHLCV),
    "metatrader 5": ("<DATE>\t<TIME>\t" + MT5[0], "{t:%Y.%m.%d\t%H:%M:%S}\t" + MT5[1]),
    "metatrader 5 chart": ("", "{t:%Y.%m.%d %H:%M}," + OHLCV + ",0"),
    "letters": ("t,o,h,l,c,v", "{s}000," + OHLCV),
    "stooq": (
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>",
        "X.US,60,{t:%Y%m%d,%H%M%S}," + OHLCV + ",0",
    ),
    "binance": ("", "{s}000," + OHLCV + ",{s}999,1.5,7,0.5,0.5,0"),
    "binance futures": (
        "open_time,open,high,low,close,volume,close_time",
        "{s}000000," + OHLCV + ",{s}999999",
    ),
    "tradingview": ("time,open,high,low,close,Volume", "{s}," + OHLCV),
    "twelve hours": ("Date,Time,Open,High,Low,Last,Volume", "{t:%Y-%m-%d,%I:%M %p}," + OHLCV),
    "digits": ("", "{t:%Y%m%d,%H%M%S}," + OHLCV),
    "ninjatrader": ("", "{t:%Y%m%d %H%M%S};{o};{h};{l};{c};{v}"),
    "alpha vantage": ("date,1. open,2. high,3. low,4. close,5. volume", "{t}," + OHLCV),
    "words": ("Date,Open Price,HighPrice,low_price,Close Price,Volume", "{t:%d %b %Y %H:%M}," + OHLCV),
}
DAILY = {
    "metatrader 5": ("<DATE>\t" + MT5[0], "{t:%Y.%m.%d}\t" + MT5[1]),
    "stooq": (HOURLY["stooq"][0], "X.US,D,{t:%Y%m%d},000000," + OHLCV + ",0"),
    "digits": ("date,o,h,l,c,v", "{t:%Y%m%d}," + OHLCV),
    "yahoo": ("Date,Open,High,Low,Close,Adj Close,Volume", "{t:%Y-%m-%d},{o},{h},{l},{c},1.5,{v}"),
    "yfinance": ("Price,Open,High,Low,Close,Volume\nTicker,X,X,X,X,X\nDate,,,,,", "{t:%Y-%m-%d}," + OHLCV),
    "nasdaq": ("Date,Close/Last,Volume,Open,High,Low", "{t:%b %d %Y},${c},{v},${o},${h},${l}"),
}


@pytest.mark.parametrize(
    ("bar", "maker"), [*(("1h", maker) for maker in HOURLY), *(("1d", maker) for maker in DAILY)]
)
def test_an_export_gives_its_bars_as_a_file_and_its_closes_as_a_feed(tmp_path, caplog, bar, maker):
    frame = made_bars(step=bar.replace("d", "D"))
    header, line = (HOURLY if bar == "1h" else DAILY)[maker]
    for rows, encoding in ((frame[::-1], "utf-8"), (frame, "utf-16")):
        (tmp_path / "x.csv").write_bytes(text_of(header, line, rows).encode(encoding))
        got = patterns.bars(tmp_path / "x.csv", bar)
        assert_bars(got, frame)
    ticks = followed((tmp_path / "x.csv").read_bytes(), digits_are_dates=True)
    assert [price for _, price in ticks] == frame.close.tolist()
    monitor = patterns.Monitor()
    for tick, time in zip(ticks, got["time"].to_pylist(), strict=True):
        monitor.update(*tick)
        assert monitor.time == time
    assert all("is read as utf-16" in message for message in caplog.messages)


def test_dollars_with_thousands_and_american_dates(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text('Date,Close/Last\n01/16/2024,"$1,234.50"\n01/12/2024,$999.25\n')
    assert patterns.bars(path, "1d")["close"].to_pylist() == [999.25, 1234.5]
    with pytest.raises(InputError, match=r"line 2 of the feed.*date_format"):
        followed(path.read_bytes())
    assert followed(path.read_bytes(), read_options={"date_format": "%m/%d/%Y"})[0][1] == 1234.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,close\n2024-01-02,$1\n2024-01-03,€2\n", "mixes the currencies"),
        ("date,close\n2024-01-02,€1.234\n", "decimal or separate thousands"),
        ("1704153600,9,12,10,11,5\n1704157200,10,13,11,12,5\n", "name the price column.*names"),  # Coinbase
        ("51,42000.5,0.1,4200.05,1704153600000,True,True\n", "name the time column.*names"),
        ("<DATE>\t<TIME>\t<BID>\t<ASK>\n2024.01.02\t00:00:00.351\t1.1\t1.2\n", "name the price column"),
        ("time,a,b,c\n1,2.5,3.5,4.5\n", "name the price column"),
        ("t,o,h,l,c\n1,n.v.,3,1,2\n2,2,3,1,2\n3,2,3,1,2\n", "column 'o' cannot be read"),
    ],
    ids=["currencies", "mark", "another order", "trades", "quotes", "letters", "spoiled"],
)
def test_what_cannot_be_told_is_refused(tmp_path, text, message):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        patterns.bars(tmp_path / "x.csv", "1d")


def test_a_date_and_a_time_can_be_named_together(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text(
        "Expiry,Tag,Zeit,<BID>\n2024-06-01,2024-01-02,09:30,1.5\n2024-06-01,2024-01-02,09:31,2.5\n"
    )
    options = {"time": "Tag,Zeit", "price": "bid"}
    times = [time for time, _ in followed(path.read_bytes(), **options)]
    assert patterns.bars(path, "1min", **options)["time"].to_pylist() == times
    assert list(map(str, times)) == ["2024-01-02 09:30:00", "2024-01-02 09:31:00"]


def test_epoch_numbers_may_change_their_unit():
    prices = pa.table({"time": [1_735_603_200_000, 1_735_689_600_000_000], "close": [1.0, 2.0]})
    assert [str(t.date()) for t in patterns.bars(prices, "1d")["time"].to_pylist()] == [
        "2024-12-31",
        "2025-01-01",
    ]


@pytest.mark.parametrize("tickers", [["X"], ["7203", "BRK_B", "C", "LOW"]], ids=["one", "several"])
@pytest.mark.parametrize("ticker_first", [False, True])
def test_columns_of_two_levels_give_each_ticker_its_bars(tmp_path, caplog, tickers, ticker_first):
    own = {name: made_bars(seed)[seed:] for seed, name in enumerate(tickers)}
    frame = pd.concat(
        {k: v.rename(columns=str.title) for k, v in own.items()}, axis=1, names=["Ticker", "Price"]
    )
    frame = (frame if ticker_first else frame.swaplevel(axis=1).sort_index(axis=1)).rename_axis("Date")
    frame.to_csv(tmp_path / "a.csv")
    frame.rename_axis(None).to_csv(tmp_path / "b.csv")
    frame.to_parquet(tmp_path / "c.parquet")
    for given in (frame, frame.reset_index(), *tmp_path.iterdir()):
        got = patterns.bars(given, "1d")
        assert got["symbol"].unique().to_pylist() == tickers
        assert_bars(got, pd.concat(own.values()))
    assert ("LOW has prices in only 27 of the 30 rows" in caplog.text) == (len(tickers) > 1)
    opens = patterns.bars(tmp_path / "a.csv", "1d", price="open")["close"]
    assert opens.to_pylist() == pd.concat(own.values()).open.tolist()
    if len(tickers) > 1:
        with pytest.raises(InputError, match="one symbol"):
            patterns.Monitor().extend(frame)
        with pytest.raises(InputError, match="one symbol"):
            followed((tmp_path / "a.csv").read_bytes())


@pytest.mark.parametrize("writer", ["csv", "parquet"])
def test_files_of_one_ticker_each_go_by_their_headers(tmp_path, writer):
    for seed, name in enumerate("AB"):
        frame = pd.concat({name: made_bars(seed)}, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1)
        getattr(frame.rename_axis("Date"), f"to_{writer}")(tmp_path / f"{seed}.{writer}")
    got = patterns.bars(tmp_path, "1d")
    assert got["symbol"].to_pylist() == ["A"] * 30 + ["B"] * 30
    assert_bars(got, pd.concat([made_bars(0), made_bars(1)]))


def test_the_range_is_that_of_the_chosen_price(caplog):
    bid, ask = made_bars(0)[PRICES], made_bars(1)[PRICES]
    both = pd.concat([bid.add_prefix("bid"), ask.rename(columns=lambda name: f"Ask {name}")], axis=1)
    assert_bars(patterns.bars(both, "1d", price="bidclose"), bid)
    assert_bars(patterns.bars(both, "1d", price="Ask close"), ask)
    assert_bars(patterns.bars(bid.assign(**{"Adj Close": bid.close / 2}), "1d", price="Adj Close"), bid / 2)
    assert not caplog.text


@pytest.mark.parametrize("names", [["Day Open", "Day High", "Day Low"], ["Erster", "Hoch", "Tief"]], ids=str)
def test_a_range_that_is_not_used_is_named(caplog, names):
    patterns.bars(made_bars().set_axis([*names, "close", "volume"], axis=1), "1d")
    assert ", ".join(map(repr, names)) + " may hold opens, highs or lows" in caplog.text


def test_hours_and_minutes_are_not_highs_and_lows_nor_are_words_volumes(caplog):
    frame = made_bars()[["close"]].assign(h=9, min=30, **{"Vol.": "1.2M"})
    got = patterns.bars(frame, "1d")
    assert got["high"].equals(got["close"]) and got["low"].equals(got["close"])
    assert "'h', 'min' may hold" in caplog.text and "'Vol.' does not hold plain numbers" in caplog.text


def test_yfinances_header_after_a_spreadsheet_has_saved_it(tmp_path):
    header, line = DAILY["yfinance"]
    text = text_of(header.upper(), line, made_bars()).replace("\r", "").replace("\n", ",\n") + ",,,,,,\n"
    (tmp_path / "x.csv").write_text("Prices of X\n\n" + text)
    assert_bars(patterns.bars(tmp_path / "x.csv", "1d"), made_bars())
    assert [price for _, price in followed(b"sep=,\n" + text.encode())] == made_bars().close.tolist()


TOGETHER, IN_TURN = ["2024-01-01"] * 4, ["2021-01-01", "2022-01-01", "2023-01-01", "2024-01-01"]


@pytest.mark.parametrize(
    ("files", "starts", "symbols"),
    [
        ("AAPL BRK.B MAR", TOGETHER, "AAPL BRK.B MAR"),
        ("AAPL MSFT", IN_TURN, "AAPL MSFT"),
        ("aapl.us msft.us", TOGETHER, "aapl.us msft.us"),
        ("2002 2023 2330", TOGETHER, "2002 2023 2330"),
        ("0700.HK 2020.HK", IN_TURN, "0700.HK 2020.HK"),
        ("A_2021 A_2022 B_2023 B_2024", IN_TURN, "A A B B"),
        ("A/2021 A/2022 B/2023 B/2024", IN_TURN, "A A B B"),
        ("A/daily B/daily", TOGETHER, "A B"),
        ("BTC-1d-2021-01 BTC-1d-2022-01 ETH-1d-2023-01", IN_TURN, "BTC-1d BTC-1d ETH-1d"),
        ("2021 2022", IN_TURN, ""),
        ("X_JAN X_FEB", IN_TURN, ""),
        ("X_1 X_2", IN_TURN, ""),
        ("year=2021/part-0 year=2022/part-0", IN_TURN, ""),
        ("old new", IN_TURN, ""),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_named_for_symbols_stay_apart_and_parts_of_a_series_do_not(
    tmp_path, caplog, files, starts, symbols
):
    frames = [made_bars(seed, start=start) for seed, start in enumerate(starts[: len(files.split())])]
    for name, frame in zip(files.split(), frames, strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        frame.to_csv(tmp_path / f"{name}.csv", index_label="date")
    for given in (tmp_path, list(tmp_path.rglob("*.csv"))):
        got = patterns.bars(given, "1d")
        assert got["symbol"].to_pylist()[::30] == (symbols.split() or [None] * len(frames))
        assert_bars(got, pd.concat(frames))
    assert ("read as one symbol" in caplog.text) == (files == "old new")
    assert patterns.bars(tmp_path, "1d", symbol="")["symbol"].unique().to_pylist() == [None]


def test_shuffled_parts_and_overlapping_downloads_are_one_series(tmp_path):
    frame = made_bars().reset_index(names="date")
    layouts = {"part-0-a1": frame[::2], "part-1-b2": frame[1::2]}, {"X_1": frame[:20], "X_2": frame[5:]}
    for number, parts in enumerate(layouts):
        (tmp_path / str(number)).mkdir()
        for name, part in parts.items():
            pl.from_pandas(part).write_parquet(tmp_path / str(number) / f"{name}.parquet")
        assert patterns.bars(tmp_path / str(number), "1d")["close"].to_pylist() == frame.close.tolist()


@pytest.mark.parametrize(("bar", "warns"), [("1h", True), ("23h", True), ("1d", False), ("1w", False)])
def test_bars_finer_than_the_data_draw_a_warning_on_every_way_in(caplog, bar, warns):
    frame = made_bars(step="B")
    for call in (
        lambda: patterns.bars(frame, bar),
        lambda: patterns.turning_points(frame, bar=bar, engine="local"),
        lambda: patterns.backtest(frame, bar=bar, engine="local"),
        lambda: patterns.Monitor(bar=bar).extend(frame),
        lambda: fed(patterns.Monitor(bar=bar), frame.index, frame.close),
    ):
        caplog.clear()
        call()
        assert caplog.text.count("finer than the data: the rows are 1 day or more apart") == warns


def test_oracles_prices_give_pandas_weeks(shared_data):
    path = shared_data / "prices/orcl_2000_unadjusted.csv"
    days = pd.read_csv(path, index_col=0, parse_dates=True).sort_index().rename(columns=str.lower)
    rules = {"open": "first", "high": "max", "low": "min", "close": "last", "volume": "sum"}
    assert_bars(patterns.bars(path, "1w"), days.resample("W-MON", closed="left", label="left").agg(rules))
