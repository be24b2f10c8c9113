"""Reading a text as a file, and the eight readings that most invented files hold."""

import pytest

from service.files import FileError, Readings, ReadOptions

VALUES = [18.4, 18.6, 18.5, 18.9, 19.2, 19.1, 19.4, 19.7]
HOURS = range(9, 17)
TIMES = [f"2026-03-14T{hour:02}:00:00Z" for hour in HOURS]
TIMED = list(zip(TIMES, VALUES, strict=True))
UNTIMED = [(None, value) for value in VALUES]


def lines(pattern, joint="\n"):
    """The pattern for each reading: `v` its value, `c` that with a comma, `w` another sensor's,
    `t` its time, `h` its hour, `e` its Unix time, and `n` its number from 0."""
    return joint.join(
        pattern.format(
            v=v, c=str(v).replace(".", ","), w=round(v + 40, 1), t=t, h=9 + n, n=n, e=_unix(n)
        )
        for n, (t, v) in enumerate(TIMED)
    ) + "\n" * (joint == "\n")


def _unix(n):
    return 1773478800 + 3600 * n


def options_of(**options):
    """`value`, `time`, `where` and `missing` may be given as one text."""
    several = ("value", "time", "where", "missing")
    return ReadOptions(
        **{k: (v,) if k in several and isinstance(v, str) else v for k, v in options.items()}
    )


def read(source, channels=("value",), inputs=(), **options):
    data = source.encode() if isinstance(source, str) else source
    return Readings(data, options_of(**options), channels, inputs)


def pairs(source, **options):
    return [(each.get("t"), each["value"]) for each in read(source, **options).observations()]


def refusal(source, **options):
    with pytest.raises(FileError) as caught:
        read(source, **options)
    return caught.value
