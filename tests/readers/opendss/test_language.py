"""Our division of a line, and our abbreviations, against the engine's own."""

import random

import pytest
from opendssdirect import dss

from capalloc_cli.readers.opendss import language
from capalloc_cli.readers.opendss.language import LineError, engine_vocabulary, quoted, split

PIECES = [*"ab1.  \t==,!/()[]{}\"'|~", "//", "kw=", " = "]


@pytest.fixture(scope="module")
def engine():
    return dss.NewContext()


@pytest.fixture(scope="module")
def vocabulary(engine):
    return engine_vocabulary(engine)


def engines_words(engine, line):
    engine.Parser.CmdString(line)
    words = []
    while (word := (engine.Parser.NextParam(), engine.Parser.StrValue()))[1]:
        words.append(word)
    return words


def random_lines():
    generator = random.Random(0)
    return ["".join(generator.choices(PIECES, k=generator.randint(1, 14))) for _ in range(5000)]


def test_lines_are_divided_as_the_engine_divides_them(engine):
    for line in random_lines():
        assert split(line)[0] == engines_words(engine, line.strip(" \t")), line


def test_a_quoted_value_reaches_the_engine_as_one_word(engine):
    passed = 0
    for value in random_lines():
        try:
            line = f"a={quoted(value)} b=2"
        except LineError:
            continue
        assert engines_words(engine, line) == [("a", value), ("b", "2")]
        passed += 1
    assert passed > 1000


@pytest.mark.parametrize("typed", ["k", "kv", "kva", "kw", "p", "v", "vm", "%", "x", "cl", "cv"])
def test_an_abbreviation_is_the_property_that_the_engine_sets(engine, vocabulary, typed):
    engine.Text.Command(f"New Load.{typed}1 {typed}=2")
    engine.Text.Command(f"? Load.{typed}1.{vocabulary.properties['load'].full(typed)}")
    assert float(engine.Text.Result()) == 2


def test_the_rules_name_only_what_the_engine_has(vocabulary):
    commands = language.PASSED_COMMANDS | language.SOLVING_COMMANDS | language.SKIPPED_COMMANDS
    assert commands <= set(vocabulary.commands.names)
    assert {*language.PASSED_OPTIONS, *language.CAPPED_OPTIONS} <= set(vocabulary.options.names)
    classes = language.PASSED_CLASSES | language.METER_CLASSES
    assert classes ^ set(vocabulary.properties) == {"circuit", "monitor"}
