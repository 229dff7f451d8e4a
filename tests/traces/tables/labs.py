"""One survey, written in the many ways that labs, loggers and instruments write theirs."""

from datetime import datetime, timedelta

import numpy as np

from tests.traces.writers import lines

SLOTS = 70
STATES = (np.random.default_rng(11).random((SLOTS, 4)) < [0.8, 0.6, 0.45, 0.3]).astype(int)
LEVELS = (np.where(STATES, -97, -62) + np.random.default_rng(3).normal(0, 0.8, (SLOTS, 4))).round(1)
NUMBERS, NAMES = [12, 16, 21, 25], ["roof", "hall", "yard", "cellar"]
MHZ = np.array([868.1, 868.3, 868.5, 868.7])
PLAN = {"channels": "868M:868.8M:200k"}
# Each channel as five bins.
BINS_HZ = 868_020_000 + 40_000 * np.arange(20)
BINS = np.repeat(LEVELS, 5, axis=1)

TIMES = [datetime(2026, 1, 31, 23, 59, 20) + timedelta(seconds=2 * n) for n in range(SLOTS)]
UNIX = 1_769_903_960 + 2 * np.arange(SLOTS)
NOISE = np.random.default_rng(5).normal(size=(SLOTS, 3))
SHUFFLED = np.random.default_rng(6).permutation(SLOTS)


def text(head, rows, separator=",", foot=""):
    return (head + "\n" * bool(head)).encode() + lines(rows, separator) + foot.encode()


def wide(head, row, values=LEVELS, order=range(SLOTS), **how):
    """`row` gets the slot's number and its values."""
    return text(head, (row(n, values[n].tolist()) for n in order), **how)


def long(head, row, values=LEVELS, order=lambda pairs: pairs, **how):
    """`row` gets the slot's number, the channel's and its value."""
    pairs = order([(n, c) for n in range(SLOTS) for c in range(values.shape[1])])
    return text(head, (row(n, c, values[n, c]) for n, c in pairs), **how)


def timed(n, values):
    return [TIMES[n], *values]


def stamped(form):
    return lambda n, values: [TIMES[n].strftime(form), *values]


def reading(n, c, value):
    return [TIMES[n], NUMBERS[c], value]


def melted(pairs):
    return sorted(pairs, key=lambda pair: pair[1])


def shuffled(pairs):
    return [pairs[at] for at in np.random.default_rng(7).permutation(len(pairs))]


def european(data):
    return data.replace(b",", b";").replace(b".", b",")


def bins(row, order=range(20)):
    return [row(BINS_HZ[at], BINS[:, at].tolist()) for at in order]


HEAD = "time," + ",".join(NAMES)

WIDE = {
    "a position": wide(
        "utc,Lat,Lon,Alt (m),ch12,ch16,ch21,ch25",
        lambda n, v: [UNIX[n], *([-33.9, -70.6, 540] + NOISE[n] * [1e-4, 1e-4, 1]), *v],
    ),
    "a position in Finnish": wide(
        "aika,leveysaste,pituusaste,katto,aula,piha,kellari,lämpö",
        lambda n, v: [UNIX[n], *([60.1, -74.6] + NOISE[n, :2] * 1e-4), *v, 21 + n % 7 / 4],
    ),
    "a position with no header": wide(
        "", lambda n, v: [UNIX[n], *([48.1, -122.6] + NOISE[n, :2] * 1e-4), *v]
    ),
    "a mean in Polish": wide(f"{HEAD},średnia", lambda n, v: [*timed(n, v), round(np.mean(v), 2)]),
    "a median": wide(f"{HEAD},mediana", lambda n, v: [*timed(n, v), round(np.median(v), 2)]),
    "a sum in Dutch": wide(f"{HEAD},totaal", lambda n, v: [*timed(n, v), sum(v)], STATES),
    "a share of states": wide(f"{HEAD},andel", lambda n, v: [*timed(n, v), sum(v) / 4], STATES),
    "a temperature beside states": wide(
        f"{HEAD},sicaklik", lambda n, v: [*timed(n, v), 20 + n % 9 / 2], STATES
    ),
    "a flag beside levels": wide(f"{HEAD},ok", lambda n, v: [*timed(n, v), int(n % 9 > 0)]),
    "a label for each level": wide(
        "time,rssi_1,rssi_2,rssi_3,rssi_4,busy_1,busy_2,busy_3,busy_4",
        lambda n, v: [*timed(n, v), *(1 - STATES[n])],
    ),
    "a quality for each level": wide(
        "time,ch1_rssi,ch2_rssi,ch3_rssi,ch4_rssi,ch1_snr,ch2_snr,ch3_snr,ch4_snr",
        lambda n, v: [*timed(n, v), *(LEVELS[n] + 90).round(1)],
    ),
    "settings in every row": wide(
        "time,center_freq,gain,NoiseFloor,a,b,c,d",
        lambda n, v: [TIMES[n], 868_400_000, 30, -98 + n % 3, *v],
    ),
    "a counter that wraps": wide("pkt,a,b,c,d", lambda n, v: [n % 16, *v]),
    "a position in Spanish": wide(
        f"{HEAD},latitud,longitud", lambda n, v: [*timed(n, v), -34.6 + n % 5 / 9, -58.4]
    ),
    "a floor in one German word": wide(
        f"{HEAD},Grundrauschen", lambda n, v: [*timed(n, v), round(-99 + NOISE[n, 0], 1)]
    ),
    "places as channels": wide("time,ground_floor,top_floor,long,yard", timed),
    "letters that count": wide("time,Channel E,Channel F,Channel A,Channel B", timed, LEVELS + 110),
    "times before a trigger": wide("", lambda n, v: [(n - 60) / 2, *v]),
    "a note beside it": wide(
        f"{HEAD},,Limit,-75", lambda n, v: [*timed(n, v), "", *(["", ""] if n else ["Mean", -80])]
    ),
    "units and methods": wide(f"{HEAD}\nTS,dBm,dBm,dBm,dBm\n,Avg,Avg,Avg,Avg", timed),
    "a footer with a date": wide(HEAD, timed, foot="Exported 2026-02-01 09:00:00,,,,\n"),
    "states in German": wide(HEAD, timed, np.where(STATES, "frei", "belegt")),
    "a serial monitor": wide("", lambda n, v: [f"{TIMES[n]:%T}.250 -> {v[0]}", *v[1:]]),
    "shuffled, with an id": wide("a,b,c,d,id", lambda n, v: [*v, n + 1], order=SHUFFLED),
    "shuffled, as in file names": wide(HEAD, stamped("%Y-%m-%d_%H-%M-%S"), order=SHUFFLED),
    "shuffled, with Chinese dates": wide(HEAD, stamped("%Y年%m月%d日 %T"), order=SHUFFLED),
    "nodes as channels": wide("time,node1,node2,node3,node4", timed),
    "busy in the headings": wide("time,busy_1,busy_2,busy_3,busy_4", timed, 1 - STATES),
    "units in French": wide(f"{HEAD}\nhh:mm:ss,décibels,décibels,décibels,décibels", timed),
    "units of states": wide(f"{HEAD}\n[s],0/1,0/1,0/1,0/1", lambda n, v: [2 * n, *v], STATES),
    "footers in Russian": wide(HEAD, timed, foot="\nСреднее,-80,-81,-79,-70\nстрок,70\n"),  # noqa: RUF001
    "a footer with no label": wide(HEAD, timed, foot=",-80.25,-81.5,-79.125,-70.5\n"),
    "a footer under counts": wide("n,a,b,c,d", lambda n, v: [n, *v], STATES, foot="合計,9,8,7,6\n"),
    "a footer under day names": wide(
        HEAD, stamped("%a %b %d %H:%M:%S %Y"), foot="Moyenne,-80,-81,-79,-70\n"
    ),
    "letters": wide(HEAD, timed, np.where(STATES, "y", "n")),
    "letters with no header": wide("", lambda n, v: v, np.where(STATES, "T", "F")),
    "watts": wide(HEAD, timed, 10 ** (LEVELS / 10 - 3)),
    "raw power": wide("", lambda n, v: v, (10 ** (LEVELS / 10 + 12)).round(2)),
    "picowatts": wide(f"{HEAD}\ns,pW,pW,pW,pW", timed, (10 ** (LEVELS / 10 + 9)).round(3)),
    "decimal commas between commas": wide(HEAD, timed).replace(b".", b","),
    "newest first": wide(HEAD, timed, order=range(SLOTS)[::-1]),
    "newest first, unheaded": wide("", lambda n, v: [UNIX[n], *v], order=range(SLOTS)[::-1]),
    "shuffled, day first": wide(HEAD, stamped("%d/%m/%Y %H:%M:%S"), order=SHUFFLED),
    "shuffled, month first": wide(HEAD, stamped("%-m/%-d/%y %-I:%M:%S %p"), order=SHUFFLED),
    "shuffled, as MATLAB dates": wide(HEAD, stamped("%d-%b-%Y %H:%M:%S"), order=SHUFFLED),
    "shuffled, with an index": wide(",a,b,c,d", lambda n, v: [n, *v], order=SHUFFLED),
    "shuffled, in milliseconds": wide("", lambda n, v: [1000 * UNIX[n], *v], order=SHUFFLED),
    "sorted by a level": wide(HEAD, timed, order=np.argsort(LEVELS[:, 1])),
    "joined in the wrong order": wide(HEAD, timed, order=np.roll(np.arange(SLOTS), 30)),
    "joined, each from 0": wide(HEAD, lambda n, v: [n % 40 / 2, *v]),
    "a clock that was restarted": wide("ms,a,b,c,d", lambda n, v: [(9000 + 50 * n) % 11_000, *v]),
    "a floor in Dutch": wide(
        "tijd,k12,k16,k21,k25,ruis", lambda n, v: [*timed(n, v), -99 + n % 3 / 8]
    ),
    "a floor as noisy as the channels": wide(
        "czas,k12,k16,k21,k25,szum", lambda n, v: [*timed(n, v), round(-99 + 2 * NOISE[n, 0], 1)]
    ),
    "every row twice": wide(HEAD, timed, order=np.repeat(np.arange(SLOTS), 2)),
    "stamps of whole minutes": wide(HEAD, stamped("%d.%m.%Y %H:%M")),
    "stamps that skip a second": wide(HEAD, lambda n, v: [int(UNIX[0] + 1.1 * n), *v]),
    "stamps that jitter": wide(HEAD, lambda n, v: [round(n + NOISE[n, 0] / 6, 3), *v]),
    "past midnight": wide(HEAD, stamped("%H:%M:%S")),
    "minutes and seconds": wide(HEAD, stamped("%M:%S.0")),
    "packed digits": wide(HEAD, stamped("%Y%m%d%H%M%S")),
    "packed times of day": wide(
        HEAD, lambda n, v: [f"{TIMES[n] - timedelta(hours=9.5):%H%M%S}", *v]
    ),
    "a change of time zone": wide(
        HEAD, lambda n, v: [f"{TIMES[n] + timedelta(hours=n > 30)}+0{int(n > 30)}:00", *v]
    ),
    "a column for each part of the time": wide(
        "year,month,day,hour,minute,second,a,b,c,d", lambda n, v: [*TIMES[n].timetuple()[:6], *v]
    ),
}

SWEPT = {
    "MHz": wide("time," + ",".join(map(str, BINS_HZ / 1e6)), timed, BINS),
    "kHz": wide("time," + ",".join(map(str, BINS_HZ // 1000)), timed, BINS),
    "GHz, no corner": wide(",".join(map(str, BINS_HZ / 1e9)), lambda n, v: v, BINS),
    "in words": wide("time," + ",".join(f"P_{f}MHz (dBm)" for f in MHZ), timed),
    "with no points": wide("time," + ",".join(f"f{f}".replace(".", "_") for f in MHZ), timed),
    "as ranges": wide("time," + ",".join(f"{f - 0.1:.1f}-{f + 0.1:.1f}" for f in MHZ), timed),
    "numbered too": wide("time," + ",".join(f"ch{n} {f} MHz" for n, f in enumerate(MHZ)), timed),
    "beside a corner for them": wide(
        "Frequency (Hz)," + ",".join(map(str, BINS_HZ)), lambda n, v: [n / 2, *v], BINS
    ),
    "by frequency, under a corner for both": text(
        "Freq/Time," + ",".join(str(n / 2) for n in range(SLOTS)), bins(lambda f, v: [f, *v])
    ),
    "by frequency, uneven": text(
        "", ([f, *LEVELS[:, c]] for c, f in enumerate([868.02, 868.38, 868.5, 868.64]))
    ),
    "as R names them": wide("time," + ",".join(f"X{f}" for f in MHZ), timed),
    "beside a reference": wide(
        "time,ref," + ",".join(map(str, BINS_HZ)), lambda n, v: timed(n, [v[0] - 1, *v]), BINS
    ),
    "European": european(wide("Zeit," + ",".join(map(str, BINS_HZ / 1e6)), timed, BINS)),
    "an old RF Explorer": wide(
        "RF Explorer CSV data file: v001\nStart Frequency: 868.02MHZ\nStep Frequency: 40KHZ\n"
        "Total data entries: 70\nSteps per entry: 20",
        lambda n, v: [n, *v],
        BINS,
        separator="\t",
    ),
    "spectool": wide(
        "Found 1 spectool devices...\nConfigured device 77 (Wi-Spy 900x USB 77)\n"
        "    868.02MHz-868.82MHz @ 40.00KHz, 20 samples",
        lambda n, v: ["Wi-Spy 900x USB 77:", *v, ""],
        BINS.round().astype(int),
        separator=" ",
    ),
    "above the header": wide(
        f"Bins:,{','.join(map(str, BINS_HZ))}\ntime," + ",".join(f"b{n}" for n in range(20)),
        timed,
        BINS,
    ),
    "a span in comments": wide("# center_hz=868400000\n# span_hz=760000", lambda n, v: v, BINS),
    "a tuning in every row": wide(
        "Date and Time,Centre Frequency (Hz),Sample Rate (Hz),Power" + "," * 19,
        lambda n, v: [TIMES[n], 868_420_000, 800_000, *v],
        BINS,
    ),
    "by frequency": text("", bins(lambda f, v: [f, *v])),
    "by frequency, in MHz": text("", bins(lambda f, v: [f / 1e6, *v]), " "),
    "by frequency, falling": text("", bins(lambda f, v: [f, *v], range(20)[::-1])),
    "by frequency, under times": text(
        "Fréquence [kHz]," + ",".join(map(str, TIMES)), bins(lambda f, v: [f // 1000, *v])
    ),
    "by frequency, under numbers": text(
        "," + ",".join(map(str, range(SLOTS))), bins(lambda f, v: [f, *v])
    ),
    "by frequency, under Unix times": text(
        "freq," + ",".join(map(str, UNIX)), bins(lambda f, v: [f, *v])
    ),
    "by frequency, with an index": text(
        ",MHz," + ",".join(f"sweep {n}" for n in range(SLOTS)),
        bins(lambda f, v: [(f - BINS_HZ[0]) // 40_000, f / 1e6, *v]),
    ),
    "long, in Hz": long("t,f,p", lambda n, c, v: [2 * n, BINS_HZ[c], v], BINS),
    "long, with no header": long("", lambda n, c, v: [n + c / 50, BINS_HZ[c] / 1e6, v], BINS),
    "long, with no time": long("", lambda n, c, v: [BINS_HZ[c], v], BINS, separator=" "),
    "long, in Spanish": european(
        long("Potencia (dBm),Frecuencia (MHz),Hora", lambda n, c, v: [v, MHZ[c], TIMES[n]])
    ),
    "long, in milliwatts": long(
        "sweep,freq_khz,power_mw", lambda n, c, v: [n, BINS_HZ[c] // 1000, 10 ** (v / 10)], BINS
    ),
}

LONG = {
    "plain": long("time,channel,rssi", reading),
    "no header": long("", reading),
    "no time": long("", lambda n, c, v: [NUMBERS[c], v]),
    "channels from 0": long("ms,chan,dBm", lambda n, c, v: [40 * n + 3 * c, c, v]),
    "no time, channels from 0": long("", lambda n, c, v: [c, v]),
    "microseconds, no header": long(
        "", lambda n, c, v: [81_234_567 + 4000 * n + 1000 * c, NUMBERS[c], v]
    ),
    "offsets": long("t,offset_khz,power", lambda n, c, v: [n, 25 * c - 75, v]),
    "a band and a channel": long(
        "time,band,channel,rssi", lambda n, c, v: [TIMES[n], "ab"[c // 2], NUMBERS[c], v]
    ),
    "entities in turn": long(
        "entity_id,state,changed", lambda n, c, v: [NAMES[c], v, TIMES[n]], order=melted
    ),
    "in Hungarian": long("idő,csatorna,szint", reading),
    "in Chinese": long("时间,信道,功率", reading),
    "noisy, in Hungarian": long(
        "idő,csatorna,szint,hő", lambda n, c, v: [*reading(n, c, v), 20 + n % 5 / 4]
    ),
    "names": long("when,where,how", lambda n, c, v: [TIMES[n], NAMES[c], v]),
    "states": long("slot,channel,state", lambda n, c, v: [n, NUMBERS[c], v], STATES),
    "words": long(
        "time,channel,state", lambda n, c, v: [TIMES[n], NAMES[c], ("busy", "idle")[v]], STATES
    ),
    "busy": long("time,channel,busy", reading, 1 - STATES),
    "melted": long(
        ",time,variable,value", lambda n, c, v: [c * SLOTS + n, UNIX[n], NAMES[c], v], order=melted
    ),
    "in turn": long("channel,rssi", lambda n, c, v: [NUMBERS[c], v], order=melted),
    "newest first": long("time,channel,rssi", reading, order=lambda pairs: pairs[::-1]),
    "shuffled": long("time,channel,rssi", reading, order=shuffled),
    "shuffled, in Czech": long("okamžik,pásmo,úroveň", reading, order=shuffled),
    "hopping at random": long(
        "time,channel,rssi",
        lambda n, c, v: [n + 0.1 * ((c * (1 + n % 2 * 2) + n * n // 3) % 4), NUMBERS[c], v],
        order=lambda pairs: sorted(
            pairs, key=lambda p: (p[0], (p[1] * (1 + p[0] % 2 * 2) + p[0] ** 2 // 3) % 4)
        ),
    ),
    "a database": long(
        "id,site,host,kind,created_at,channel_id,frequency_mhz,rssi_dbm,snr,noise_dbm,lqi",
        lambda n, c, v: [
            4 * n + c,
            "lab",
            "pi",
            "scan",
            TIMES[n],
            c,
            MHZ[c],
            v,
            round(v + 99),
            -99,
            7,
        ],
    ),
    "InfluxDB": long(
        "#datatype,string,long,dateTime:RFC3339,double,string,string,string\n"
        ",result,table,_time,_value,_field,_measurement,channel",
        lambda n, c, v: ["", "_result", c, f"{TIMES[n]:%FT%TZ}", v, "rssi", "radio", f"ch{c}"],
        order=melted,
    ),
    "a level and its label": long(
        "time,channel,rssi,occupied", lambda n, c, v: [*reading(n, c, v), 1 - STATES[n, c]]
    ),
    "OML": long(
        "protocol: 5\nschema: 0 _meta subject:string key:string value:string\n"
        "schema: 2 radio timestamp_s:uint32 timestamp_us:uint32 channel:uint32 rssi:int32\n"
        "content: text\n",
        lambda n, c, v: [
            n / 8 + c / 40,
            2,
            4 * n + c,
            UNIX[0] + n // 8,
            n % 8 * 125_000 + c * 25_000,
            NUMBERS[c],
            round(v),
        ],
        separator="\t",
    ),
}


def trace(row):
    return [row(hertz, level) for hertz, level in zip(BINS_HZ, BINS[1], strict=True)]


ANALYSERS = {
    "settings, then DATA": text(
        "Trace\nNumber of Points,20\nStart Frequency,868020000\nRef Level,-10\nY Unit,dBm\nDATA",
        trace(lambda f, v: [f, v]),
    ),
    "a negative last setting": text(
        "Points,20\nSweep Time,0.1\nSpan,760000\nRef Level,-10", trace(lambda f, v: [f, v])
    ),
    "more settings than bins": text(
        "".join(f"Setting {chr(65 + n)};{n};dB\n" for n in range(26)) + "x-Unit;Hz;\nValues;20;",
        trace(lambda f, v: [f, v, ""]),
        ";",
    ),
    "a time above narrower rows": text(
        "Frame;0;\nTimestamp;31.Jan 26;23:59:20", trace(lambda f, v: [f, v, ""]), ";"
    ),
    "empty traces": text("Frequency,Level,Memory,Squelch", trace(lambda f, v: [f, v, "", ""])),
    "BEGIN and END": text(
        "! FILETYPE CSV\n! DATA Freq,SA Clear-Write\n! FREQ UNIT Hz\nBEGIN",
        trace(lambda f, v: [f, v]),
        foot="END\n",
    ),
    "the level first": text(
        "[Trace]\nTrace 1,,dBm\nNumberPoints,20\nXStart,868020000,Hz", trace(lambda f, v: [v, f])
    ),
    "units in cells": text("", trace(lambda f, v: [f"{f:.6e}", "Hz", v, "dBm"])),
    "MHz with no header": text("", trace(lambda f, v: [f / 1e6, v]), "\t"),
    "a header": text("Frequency [Hz],Amplitude [dBm]", trace(lambda f, v: [f, v])),
}
