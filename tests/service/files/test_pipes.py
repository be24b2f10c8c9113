import os
import queue
from concurrent.futures import ThreadPoolExecutor

from service.files import Readings


def test_rows_are_handed_over_as_they_arrive():
    reading_end, writing_end = os.pipe()
    taken = queue.Queue()

    def follow():
        with open(reading_end, "rb") as pipe:
            readings = Readings(pipe)
            readings.batches(lambda batch: taken.put([row[1:] for row in batch]))
            return readings

    with ThreadPoolExecutor(1) as pool, open(writing_end, "wb", 0) as pipe:
        following = pool.submit(follow)
        pipe.write(b"booting\r\nt;temp\r\n1;20,5\r\n2;2")
        assert taken.get(timeout=60) == [(1, (20.5,))]
        pipe.write(b"1,25\r")
        assert taken.get(timeout=60) == [(2, (21.25,))]
        pipe.write(b"\n3;#\xff!\r\n1;9\r\n4;22")
    assert taken.get(timeout=60) == [(4, (22,))]
    readings = following.result()
    assert readings.left_out == 2
    assert "line 5" in readings.notes[-2] and "line 6: it goes back" in readings.notes[-1]


def test_a_pipe_that_ends_is_read_like_a_file():
    reading_end, writing_end = os.pipe()
    os.write(writing_end, b"t,v\n3,30\n2,20\n1,10\n")
    os.close(writing_end)
    with open(reading_end, "rb") as pipe:
        assert [row.time for row in Readings(pipe).rows] == [1, 2, 3]
