import os
import queue
from concurrent.futures import ThreadPoolExecutor, wait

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


def test_a_live_pipe_is_held_to_the_sensor_that_it_opened_with():
    reading_end, writing_end = os.pipe()
    os.write(writing_end, b"Temp: 20.5 C\n")
    with open(reading_end, "rb") as pipe:
        readings = Readings(pipe)
        os.write(writing_end, b"Pressure: 1002\nTemp: 21 C\n")
        os.close(writing_end)
        assert readings.observations() == [{"value": 20.5}, {"value": 21}]
    assert "line 2: it is of 'Pressure', another sensor" in readings.notes[-1]


def test_a_document_that_arrives_slowly_is_waited_for():
    reading_end, writing_end = os.pipe()
    os.write(writing_end, b'{\n"rows": [\n{"t": 1, "v": 5},\n')
    with ThreadPoolExecutor(1) as pool, open(reading_end, "rb") as pipe:
        reading = pool.submit(Readings, pipe)
        assert not wait([reading], timeout=0.8).done
        os.write(writing_end, b'{"t": 2, "v": 6}]}')
        os.close(writing_end)
        assert [row[1:] for row in reading.result().rows] == [(1, (5,)), (2, (6,))]
