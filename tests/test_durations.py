import random

import pytest

from melody_hf.durations import parse_seconds

ONES = ["", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]
ONES += ["eleven", "twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen"]
ONES += ["eighteen", "nineteen"]
TENS = {2: "twenty", 3: "thirty", 4: "forty", 5: "fifty"}


@pytest.mark.parametrize(
    ("seconds", "texts"),
    [
        (90, ["90", " 90.0 ", "90s", "90 S", "90 sec.", "1:30", "01:30", "00:01:30", "1:30 min"]),
        (90, ["1,5 minutes", "1.5min", "1½ minutes", "1 1/2 minutes", "1m30", "1m 30s", "1'30\""]),
        (90, ["a minute and a half", "one and a half minutes", "ninety seconds", "９０", "1′30″"]),
        (90, ["a minute thirty", "1 min 30", "1 minute, 30 seconds", "90\u00a0s", "9e1"]),
        (45, ["forty five seconds", "Forty-Five secs", "three quarters of a minute", "0:45"]),
        (3600, ["1 hour", "an hour", "1h", "1:00:00", "60:00", "sixty minutes"]),
        (1800, ["half an hour", "a half hour", "0,5 h", ".5 hours"]),
        (120, ["a hundred and twenty seconds", "one hundred twenty seconds"]),
        (2.5, ["2,5", "2500 ms", "0:02.5", "00:00:02,500"]),
        (0.125, ["0,125"]),
    ],
)
def test_lengths_are_read_as_people_type_them(seconds, texts):
    assert {text: parse_seconds(text) for text in texts} == dict.fromkeys(texts, seconds)


@pytest.mark.parametrize(
    "text", ["", "long", "1:75", "1:3", "30 s 2 min", "8 bars", "1:2:3:4", "90s 10", "s", "1,5,0"]
)
def test_what_is_no_length_is_refused(text):
    with pytest.raises(ValueError, match="Write it as 90, 1:30"):
        parse_seconds(text)


def test_a_comma_that_could_mean_two_things_is_refused():
    with pytest.raises(ValueError, match="thousands or decimals"):
        parse_seconds("1,500")


def test_every_way_of_writing_a_length_gives_that_length():
    def in_words(number):
        return ONES[number] if number < 20 else f"{TENS[number // 10]} {ONES[number % 10]}".strip()

    rng = random.Random(0)
    for _ in range(300):
        m, s = rng.randint(1, 59), rng.randint(1, 59)
        texts = [f"{60 * m + s}", f"{m}:{s:02}", f"00:{m:02}:{s:02}", f"{m}m{s}s", f"{m}'{s:02}"]
        texts += [f"{m} min {s} sec", f"{in_words(m)} minutes and {in_words(s)} seconds"]
        assert {parse_seconds(text) for text in texts} == {60 * m + s}, texts


def test_any_text_gives_a_length_or_a_clear_error():
    words = ["1", "30", "0", ":", ",", ".", " ", " ", "-", "m", "s", "h", "minute", "a", "half"]
    words += [" and a half", "forty", "five", "hundred", "/", "2", "½", "'", "ſ", "٣", "\n"]
    rng, read = random.Random(0), 0
    for _ in range(5000):
        try:
            read += isinstance(parse_seconds("".join(rng.choices(words, k=4))), float)
        except ValueError as error:
            assert "Cannot read" in str(error) or "comma" in str(error)
    assert read > 50
