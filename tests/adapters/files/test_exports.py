"""One small history, as historians and loggers export it."""

import csv
import gzip
import json
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.errors import InputError
from mpcd_adapters.files.formats.times import TimeReader
from mpcd_adapters.files.sources import hints_of
from mpcd_adapters.files.traces import read_traces

START = datetime(2026, 6, 11, tzinfo=UTC)
TIMES = [START + timedelta(hours=3 * k) for k in range(20)]
VALUES = {"north": [5.25 + k for k in range(20)], "south": [40.5 - k for k in range(20)]}
BAD = (4, 9)  # rows of north


@pytest.fixture
def read(tmp_path):
    def read(files, wanted=None, zone=UTC, order=None, **hints):
        for name, content in ({"a.csv": files} if isinstance(files, str) else files).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_traces(tmp_path, "history file", wanted, zone, hints_of(order, **hints))

    return read


def long(header, row, good="", bad=("", ""), rows=range(20)):
    """In `row`, {t} is the time, {ms} its Unix form, {n} a tag, {v} a value and {q} a quality."""
    lines = [header]
    for k in rows:
        for number, (name, values) in enumerate(VALUES.items(), 7):
            quality = bad[BAD.index(k)] if name == "north" and k in BAD else good
            time, ms = f"{TIMES[k]:%Y-%m-%d %H:%M:%S}", int(1000 * TIMES[k].timestamp())
            lines.append(row.format(t=time, ms=ms, n=name, id=number, v=values[k], q=quality))
    return "\n".join(lines) + "\n"


def wide(header="time,north,south", row="{t},{n},{s}", rows=range(20), time="%Y-%m-%d %H:%M"):
    """{q} is north's quality as a word, and {da} as a code of OPC DA."""
    lines = [
        row.format(
            t=time(TIMES[k]) if callable(time) else TIMES[k].strftime(time),
            n=VALUES["north"][k],
            s=VALUES["south"][k],
            q="Bad" if k in BAD else "Good",
            da=0 if k in BAD else 192,
        )
        for k in rows
    ]
    return "\n".join([header, *lines]) + "\n"


def assert_is_the_history(file, dropped=(), headings=("north", "south")):
    assert [trace.heading.lower() for trace in file.traces] == list(headings)
    north = [np.nan if k in dropped else value for k, value in enumerate(VALUES["north"])]
    for trace, values in zip(file.traces, (north, VALUES["south"]), strict=True):
        assert trace.seconds.tolist() == [time.timestamp() for time in TIMES]
        np.testing.assert_array_equal(trace.values, values)


PLAIN = ("time,tag,value,quality", "{t},{n},{v},{q}")
UA = ("NodeId,ServerTimestamp,Value,StatusCode,SourceTimestamp", "{n},2026-07-01 00:00,{v},{q},{t}")
WONDERWARE = "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality,wwTimeZone"
QUALITIES = {
    "ip21": long("NAME,TS,VALUE,STATUS", "{n},{t},{v},{q}", 4, (1, 6)),
    "ip21 trend": long(
        "NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS",
        "{n},{t},{v},{q}",
        "Good",
        ("Suspect", "Bad"),
    ),
    "pi": long(
        "Tag,Timestamp,Value,IsGood,Questionable,Substituted",
        "{n},{t},{v},{q},True",
        "True,False",
        ("False,False", "True,True"),
    ),
    "pi web": long(
        "Name,Timestamp,Value,Good,Questionable", "{n},{t},{v},{q}", "1,0", ("0,0", "1,1")
    ),
    "pi states": long("tag,time,value,status", "{n},{t},{v},{q}", 0, (-246, -253)),
    "wonderware": long(
        WONDERWARE, "{t},{n},{v},{v},{q},GMT Standard Time", "133,252,192", ("1,24,0", "0,64,64")
    ),
    "wonderware short": long("DateTime,TagName,Value,Quality", "{t},{n},{v},{q}", 0, (1, 16)),
    "ignition": long(
        "tagpath,intvalue,floatvalue,stringvalue,datevalue,dataintegrity,t_stamp",
        "{n},NULL,{v},,,{q},{ms}",
        192,
        (0, 500),
    ),
    "ignition query": long(*PLAIN, 192, (500, -2147483132)),
    "opc da": long(*PLAIN, "216.0", (0, 68)),
    "opc ua": long(*UA, 0x00A30000, (0x808C0000, 0x40900000)),
    "opc ua signed": long(*UA, 0, (0x808C0000 - 2**32, 0x40900400)),
    "opc ua hex": long(*PLAIN, "0x00000000", ("0x808C0000", "40900000")),
    "opc ua words": long(*UA, "GoodLocalOverride", ("BadSensorFailure", "UncertainSubNormal")),
    "wincc": long("VarName,TimeString,VarValue,Validity", "{n},{t},{v},{q}", 1, (0, 0)),
    "only the bad are marked": long(*PLAIN, "", ("Comm Fail", "Not Good")),
    "beside": wide("time,north,north quality,south,south quality", "{t},{n},{q},{s},Good"),
    "bare": wide("time,north,Quality,south,Quality.1", "{t},{n},{da},{s},192"),
    "apart": wide("time,north,south,south_Q,north_Q", "{t},{n},{s},192,{da}"),
    "before": wide("time,Status,north,Status,south", "{t},{q},{n},Good,{s}"),
    "in brackets": wide("time,north,north (quality),south", "{t},{n},{q},{s}"),
    "under its name": wide(
        "north,,,south,,\nTime,Value,Status,Time,Value,Status", "{t},{n},{q},{t},{s},Good"
    ),
}


@pytest.mark.parametrize("spell", [str, str.upper, lambda t: t.replace(",", ";").replace(".", ",")])
@pytest.mark.parametrize("maker", QUALITIES)
def test_rows_of_bad_quality_are_gaps_and_are_counted(read, maker, spell):
    file = read(spell(QUALITIES[maker]))
    assert_is_the_history(file, BAD)
    (warning,) = file.warnings
    assert re.search(": 2 of [24]0 rows were dropped for their quality: . for", warning)


@pytest.mark.parametrize(
    ("good", "bad", "flag"),
    [(0, (1, 2), "0"), (3, (0, 0), "quality=3"), ("Measured", ("Estimated", "Bad"), "measured")],
)
def test_codes_of_no_certain_meaning_are_refused_until_the_good_ones_are_named(
    read, good, bad, flag
):
    with pytest.raises(InputError, match=r"column 'quality': it is not certain.*--good-quality"):
        read(long(*PLAIN, good, bad))
    assert_is_the_history(read(long(*PLAIN, good, bad), good_quality=flag), BAD)
    assert_is_the_history(read(long(*PLAIN, good, bad), good_quality="*"))


def test_a_blank_quality_among_good_ones_is_in_doubt(read):
    with pytest.raises(InputError, match="line 10, column 'quality': the quality is blank"):
        read(long(*PLAIN, "Good"))
    assert_is_the_history(read(long(*PLAIN, "Good"), good_quality="Good"), BAD)


def test_one_code_throughout_is_kept_with_a_warning_unless_another_file_explains_it(read):
    file = read(long(*PLAIN, 0, (0, 0), range(10)))
    assert "every reading has 0, which is taken for good" in file.warnings[0]
    file = read({"b.csv": long(*PLAIN, 192, rows=range(10, 20))})
    assert np.isnan(file.traces[1].values).tolist() == [True] * 10 + [False] * 10


def test_a_lone_quality_at_the_end_covers_its_row(read):
    file = read(wide("time,north,south,quality", "{t},{n},{s},{q}"))
    assert [tuple(np.flatnonzero(np.isnan(t.values))) for t in file.traces] == [BAD, BAD]


def test_a_series_whose_name_ends_like_a_quality_stays_a_series(read):
    file = read(wide("time,north,pump status"))
    assert_is_the_history(file, headings=("north", "pump status"))


@pytest.mark.parametrize(
    "time",
    [
        lambda t: f"{t.timestamp() + 0.125}",
        lambda t: f'"{t.timestamp() - 0.25}"'.replace(".", ","),
        *(lambda t, k=k: f"{int(t.timestamp()) * 10**k}" for k in (3, 6, 9)),
        lambda t: f"{1000 * t.timestamp():.9E}",
        lambda t: f"{(int(t.timestamp()) + 11_644_473_600) * 10**7}",
        "%d-%b-%y %H:%M:%S.0",
        "%m/%d/%Y %I:%M:%S %p",
        "%Y-%m-%dT%H:%M:%S.0000000Z",
        "%Y%m%d%H%M%S",
    ],
)
def test_times_in_any_form(read, time):
    assert_is_the_history(read(wide(time=time)))


@settings(max_examples=60, deadline=None)
@given(
    st.lists(
        st.datetimes(*map(datetime.fromisoformat, ("1990-01-01", "2060-01-01"))),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S.%f+0530", "%d/%m/%Y %-I:%M:%S.%f %p", "%H:%M:%S.%f %d %b %Y"]
    ),
)
def test_any_time_is_read_to_the_nearest_second(times, form):
    face, _ = TimeReader("dmy", None).read([time.strftime(form) for time in times], str)
    whole = ((time + timedelta(seconds=0.5)).replace(microsecond=0, tzinfo=UTC) for time in times)
    assert face.tolist() == [time.timestamp() for time in whole]


SLI = (
    '"text","Site"\n"ch",1,"flow","l/s"\n"ch",2,"pressure","m"\n"time",11/06/26,00:00,3.0,"hour",20'
)
CHANNELS = ("flow (l/s)", "pressure (m)")


@pytest.mark.parametrize(
    "text",
    [
        wide(SLI, "{n},{s}"),
        wide(SLI.upper(), "{n},{s}").replace(",", ";").replace(".", ",") + "\n\n",
        wide(SLI.replace("20", "9"), "{n},{s}", range(9))
        + wide('"time",2026-06-12,03:00,180,"min",11', "{n},{s}", range(9, 20)),
        wide(
            "Start: 11 Jun 2026 00:00\nInterval: 180 min\nNo.,Flow (l/s),Pressure (m)", "1,{n},{s}"
        ),
        wide(
            "Start date;11.06.2026\nStart time;00:00\nSample rate;03:00:00\n\n"
            "flow (l/s);pressure (m)",
            "{n};{s}",
        ),
    ],
)
def test_a_loggers_header_gives_the_times(read, text):
    assert_is_the_history(read({"a.prn": text}), headings=CHANNELS)


def test_a_logger_keeps_its_interval_when_the_clocks_change(read):
    text = wide(SLI.replace("11/06/26", "24/10/26"), "{n},{s}")
    seconds = read(text, zone=ZoneInfo("Europe/London")).traces[0].seconds
    assert seconds[0] == datetime(2026, 10, 23, 23, tzinfo=UTC).timestamp()
    assert set(np.diff(seconds)) == {3 * 3600}


FIRST, LAST = range(11), range(10, 20)


@pytest.mark.parametrize(
    "files",
    [
        {"n.csv": wide("time,north", "{t},{n}"), "s.csv": wide("Time;south", "{t};{s}")},
        {
            "b.csv": wide(rows=FIRST),
            "a.csv": wide(rows=LAST),
            "README.txt": "From the works.\nAsk.",
        },
        {"a.csv": wide(rows=FIRST), "b.csv.gz": gzip.compress(long(*PLAIN, rows=LAST).encode())},
        {"north.csv": wide("time,value", "{t},{n}"), "south.csv": wide("time,value", "{t},{s}")},
        {
            "north/week1.csv": wide("time,value", "{t},{n}", FIRST),
            "north/week2.csv": wide("time,value", "{t},{n}", LAST),
            "south_2026-06.csv": wide("time,value", "{t},{s}"),
            "~$south.xlsx": "lock",
        },
        # Only the second file shows that the month comes first.
        {f"{k}.csv": wide(rows=r, time="%m/%d/%Y %H:%M") for k, r in enumerate((FIRST, LAST))},
        {
            "data.csv": long("tagid,intvalue,floatvalue,datevalue,t_stamp", "{id},,{v},,{ms}"),
            "sqlth_te.csv": "id,tagpath,created\n7,north,1700000000000\n8,south,1700000000000\n",
        },
    ],
)
def test_a_folder_is_one_history(read, files):
    assert_is_the_history(read(files))


def test_each_sheet_with_the_same_header_is_read(tmp_path):
    book = openpyxl.Workbook()
    for rows in (FIRST, LAST):
        sheet = book.create_sheet()
        for row in csv.reader(wide(rows=rows).splitlines()):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_is_the_history(read_traces(tmp_path / "a.xlsx", "history file", None, UTC))


def test_series_can_be_renamed(read):
    text = long("tagid,floatvalue,t_stamp", "{id},{v},{ms}")
    file = read(text, VALUES.__contains__, rename=["7=north", "8=south", "9=east"])
    assert_is_the_history(file)
    assert file.warnings[0].startswith("--rename 9: ")


@pytest.mark.parametrize(
    "text",
    [
        wide(time="%m/%d/%Y %H:%M") + "# exported\nTotal,1,2\n",
        wide().replace(",", ";").replace(".25;", ",250;", 12).replace(".", ","),
        re.sub(r"[^,\n]+", r'"\g<0>"', wide()).replace('"9.25"', '"9.25\n"'),
        QUALITIES["opc da"].replace("\n", "\r\n"),
    ],
)
def test_the_size_of_a_block_makes_no_difference(read, monkeypatch, text):
    monkeypatch.setattr("mpcd_adapters.files.formats.table._BLOCK_CELLS", 12)
    monkeypatch.setattr("mpcd_adapters.files.formats.table._PIECE_BYTES", 50)
    assert_is_the_history(read({"a.csv": text.encode("utf-16")}), BAD * ("quality" in text))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (wide(time=lambda t: f"{t.timestamp():.5E}"), "line 2: .* a spreadsheet has rounded"),
        (wide(SLI, "{n},{s}", range(19)), "line 4: it announces 20 rows, but 19 follow"),
        (wide("Start: 2026-06-11\nInterval: 15", "{n}"), "line 2: the interval '15' is not clear"),
        (wide("Start: 11/06/2026\nInterval: 1 h", "{n}"), "'11/06/2026' is ambiguous"),
        (
            {"a.csv": wide(time="%d/%m/%Y %H:%M"), "b.csv": wide(time="%m/%d/%Y %H:%M")},
            "b.csv, line 18: '06/13/2026' does not fit the order dmy",
        ),
        ({"a.csv.gz": gzip.compress(wide().encode())[:-20]}, "the packed file is damaged"),
        ({"a.pdf": "%PDF"}, "the folder has no file that ends in .csv"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(read, files, message):
    with pytest.raises(InputError, match=message):
        read(files)


def test_the_reference_exports_forecast_as_their_clean_files_do(shared):
    def forecast(name):
        arguments = ["forecast", str(shared / "histories" / name), "--json"]
        printed = CliRunner().invoke(build(), arguments, catch_exceptions=False).stdout
        return [column["forecast"] for column in json.loads(printed)["columns"].values()]

    if not (listing := shared / "histories" / "expected.csv").exists():
        pytest.skip(f"{listing} is absent")
    for row in csv.DictReader(listing.read_text().splitlines()):
        np.testing.assert_allclose(forecast(row["file"]), forecast(row["same_as"]), atol=0.01)
