"""The compiled loop has its own copy of a row's layout."""

from smc_core.kernels import stepping
from smc_core.readings import row


def test_the_loop_finds_each_field_where_the_reader_puts_it():
    assert stepping.ROW_TRANSITIONS == row.TRANSITIONS
    assert stepping.ROW_T == row.T
    assert stepping.ROW_DT == row.DT
    assert stepping.ROW_CHANNELS == row.CHANNELS


def test_believed_replaces_the_one_field_that_programs_do_not_read():
    assert stepping.BELIEVED == row.TRANSITIONS


def test_the_loop_can_tell_the_phase_by_the_sign_of_the_transitions():
    assert row.FIRST < row.SAME_INSTANT == 0
