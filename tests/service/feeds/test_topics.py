"""Topic filters, against paho's matcher on every topic of a small alphabet."""

from functools import cache
from itertools import combinations, product

from paho.mqtt.client import topic_matches_sub

from service.feeds.topics import any_of, covering, overlaps, widest


def spelled(levels, depths):
    return ["/".join(each) for depth in depths for each in product(levels, repeat=depth)]


TOPICS = spelled("abc", (1, 2, 3, 4))
FILTERS = [*spelled("ab+", (1, 2, 3)), "#", *(f"{start}/#" for start in spelled("ab+", (1, 2)))]


@cache
def matched(subscription):
    return {topic for topic in TOPICS if topic_matches_sub(subscription, topic)}


def test_covering_finds_every_filter_that_delivers_a_topic():
    for topic in spelled("ab", (1, 2)):
        assert covering(topic, []) == {each for each in FILTERS if topic in matched(each)}
    assert covering("$share/g/a/#", ["$share/g/a/#"]) == {
        group + each for group in ("", "$share/g/") for each in ("#", "+/#", "a/#")
    }
    assert len(covering("/".join("a" * 1000), [])) < 1100


def test_widest_and_overlaps():
    for pair in combinations(FILTERS, 2):
        one, other = map(matched, pair)
        kept = widest(pair)
        assert set().union(*map(matched, kept)) == one | other
        assert len(kept) == (1 if one <= other or other <= one else 2)
        assert bool(overlaps(pair)) == bool(one & other)
    assert widest(["#", "$SYS/load", "$share/g/a"]) == ["#", "$SYS/load"]
    assert overlaps(["#", "$SYS/load"]) == []


def test_exclude_takes_filters_and_stars():
    for each in FILTERS:
        assert set(filter(any_of([each]).fullmatch, TOPICS)) == matched(each)
    topics = ["a/b/set", "a/set/x", "a/settee", "a.b", "axb"]
    assert list(filter(any_of(["*/set/#", "a.b"]).fullmatch, topics)) == [*topics[:2], "a.b"]
    assert not any_of([]).fullmatch("")
