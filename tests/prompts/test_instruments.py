import random

import pytest

from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.prompts import vocabulary
from melody_hf.prompts.instruments import check_band, read_wishes, wishes_of_band
from melody_hf.prompts.singing import asks_for_singing


def first_names(text, unwanted=""):
    return [wish.names[0] for wish in read_wishes({text: 1}, unwanted).wanted if wish.names]


def test_the_words_stand_for_instruments_of_the_table_and_each_name_for_itself():
    meanings = [meaning for each in vocabulary._phrases(()).values() for meaning in each]
    assert {name for each in meanings for name in (*each.names, *each.also)} == set(INSTRUMENTS)
    assert (
        max(len(phrase.split()) for phrase in vocabulary._phrases(())) <= vocabulary.LONGEST_PHRASE
    )
    for name in INSTRUMENTS:
        assert first_names(f"music with {name.upper()}") == [name]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Hammond organ, Rhodes and tenor sax", ["organ", "electric piano", "saxophone"]),
        (
            "steel guitar, steel-string guitar, steel drums",
            ["pedal steel", "acoustic guitar", "steel drum"],
        ),
        ("two upright basses & cellos", ["double bass", "cello"]),
        ("808s, and an 808 kick", ["808 bass", "drum machine"]),
        ("a big bass drum", ["drums"]),
        ("bass clarinet with cajón", ["clarinet", "hand drums"]),
        ("a pianist's blues harp", ["piano", "harmonica"]),
        ("piano, vibes and upright", ["piano", "vibraphone", "double bass"]),
        ("a synth lead melody", ["synth lead"]),
        ("fretless bass", ["fretless bass"]),
        ("organic drum & bass in F sharp, chill vibes", []),
        ("a flute-like tone in minor keys, with car horns", []),
        ("no vocals piano", ["piano"]),
        ("no copyright ukulele", ["ukulele"]),
        ("non-stop drums", ["drums"]),
        ("not only flute", ["flute"]),
        ("no drums, soft piano and strings", ["piano", "strings"]),
        ("no drums and a soft piano", ["piano"]),
        ("no drums until the chorus", ["drums"]),
        ("no instruments except a harp", ["harp"]),
        ("congas, no drums", ["hand drums"]),
        ("a band with no drums, just claps", []),
        ("cello with a band but no drums", ["cello", "bass guitar"]),
        ("rock band, no percussion", ["bass guitar"]),
        ("no percussion, just a kick drum", ["drums"]),
        ("two violins and percussive elements", ["violin", "percussion"]),
        ("swap the guitar for a violin", ["violin"]),
        ("replace the piano with a harp", ["harp"]),
    ],
)
def test_instruments_are_found_however_they_are_named(text, names):
    assert first_names(text) == names


@pytest.mark.parametrize(
    ("text", "banned"),
    [
        ("drumless funk", ["drums", "drum machine"]),
        ("piano-free jazz", ["piano", "electric piano"]),
        ("pop without piano or guitar", ["piano", "jazz guitar", "pedal steel"]),
        ("pop without drums, bass and synths", ["drums", "sub bass", "synth pad"]),
        ("no vocals, drums, bass, or any brass", ["drums", "double bass", "trumpet"]),
        ("I don’t want any strings", ["strings", "cello"]),
        ("rock with the drums muted", ["drums"]),
        ("a backing track for sax", ["saxophone"]),
        ("anything but banjo", ["banjo"]),
        ("orchestral, hold the brass", ["brass", "tuba"]),
        ("jazz without wind instruments", ["trumpet", "saxophone"]),
        ("There is no percussion in this song.", ["maracas"]),
    ],
)
def test_what_is_ruled_out_is_not_wanted(text, banned):
    wishes = read_wishes({text: 1})
    assert not wishes.wanted
    assert wishes.banned >= set(banned)


def test_a_negative_prompt_outranks_the_prompt_unless_that_is_more_exact():
    assert first_names("acoustic guitar, cello and congas", "guitars, strings, drums") == [
        "cello",
        "hand drums",
    ]
    assert read_wishes({"harp and flute": 1, "flute": -1}).overruled == ("flute",)
    assert "electric guitar" not in read_wishes({"guitar": 1}, "e-guitar").wanted[0].names
    assert not read_wishes({"techno, no hi-hats": 1}).silenced


@pytest.mark.parametrize(
    ("text", "is_whole"),
    [
        ("flute, clarinet, oboe and bassoon", True),
        ("sad solo piano", True),
        ("funk, just bass and drums", True),
        ("a lively duet for flute and harp", True),
        ("A harp plays. There are no other instruments.", True),
        ("string quartet", True),
        ("jazz with solo trumpet", False),
        ("solo violin with orchestra", False),
        ("rock guitar solo", False),
        ("pop with just a hint of banjo", False),
        ("blues with harmonica and piano", False),
    ],
)
def test_a_text_may_say_that_nobody_else_plays(text, is_whole):
    assert read_wishes({text: 1}).is_whole == is_whole


@pytest.mark.parametrize(
    ("text", "rest"),
    [
        ("Guitar-free rock", "rock"),
        ("no piano or organ, smooth jazz with sax", "smooth jazz with sax"),
        ("jazz, no drums", None),
    ],
)
def test_the_band_is_chosen_without_the_words_that_rule_a_player_out(text, rest):
    assert read_wishes({text: 1}).undenied == rest


def test_words_give_an_instrument_its_part():
    wishes = read_wishes({"a piano melody backed by a soft flute, with the bassline on cello": 1})
    parts = {wish.names[0]: wish.part for wish in wishes.wanted}
    assert parts == {"piano": "lead", "flute": "harmony", "bass guitar": "bass", "cello": "bass"}


def test_a_checkpoints_own_names_count():
    [wish] = read_wishes({"an oud": 1}, "", ["oud"]).wanted
    assert (wish.names, wish.is_lacking) == (("oud",), False)


@pytest.mark.parametrize("seed", range(3))
def test_any_list_is_read_as_named_and_denied(seed):
    rng = random.Random(seed)
    plain = [name for name in INSTRUMENTS if not vocabulary.variants(name) and " " not in name]
    plain = sorted(set(plain) - {"strings", "brass", "percussion"})
    for _ in range(30):
        names = rng.sample(plain, rng.randint(2, 7))
        wanted, denied = names[::2], names[1::2]
        denial = rng.choice(["no", "without", "but never any", "avoid"])
        text = f"music with {', '.join(wanted)}. {denial} {' or '.join(denied)}"
        assert first_names(text) == wanted
        assert read_wishes({text: 1}).banned == set(denied)


@pytest.mark.parametrize(
    ("band", "checked"),
    [
        ("Flute, slap bass and drums,", ["Flute", "slap bass", "drums"]),
        (("flute", "bass & drums"), ["flute", "bass", "drums"]),
        ("Bass: tuba; lead = sax, flute", {"lead": ["sax", "flute"], "bass": ["tuba"]}),
        ({"Melody": "sax", "drums": []}, {"lead": ["sax"]}),
    ],
)
def test_a_band_is_read_as_it_is_typed(band, checked):
    assert check_band(band) == checked == check_band(checked)


@pytest.mark.parametrize(
    ("band", "message"),
    [
        ([], "names 0 instruments"),
        (["flute"] * 17, "names 17 instruments"),
        (3, "Give names"),
        ([["flute"]], "Give names"),
        ({"solo": "flute"}, "no part 'solo'"),
        ("harp, lead: flute", "Give each a part"),
        (["trumpit"], "Did you mean 'trumpet'"),
        (["zzz"], "Choose from harp"),
        (["no drums"], "in the prompt instead"),
    ],
)
def test_a_bad_band_is_named(band, message):
    with pytest.raises(ValueError, match=message):
        wishes_of_band(check_band(band), ["harp"])


@pytest.mark.parametrize(
    "text",
    [
        "a woman belts the chorus",
        "trap with a rapper",
        "A Cappella",
        "lyrics about rain",
        "a 1950s crooner",
        "a song about my dog",
        "soprano and piano",
        "Gregorian chant",
        "he spits bars over it",
        "a girl humming",
        "a choir sings a hymn",
        "a soft voice over a piano",
        "no drums, a man sings",
        "a man singing guitar blues",
        "opera",
        "female-fronted rock",
        "a duet between a man and a woman",
        "a man talks over a beat",
        "[Verse 1]\nWalking down the road",
    ],
)
def test_a_wish_for_a_voice_is_seen(text):
    assert asks_for_singing(text)


@pytest.mark.parametrize(
    "text",
    [
        "no vocals",
        "without drums or singing",
        "vocal-free, voiceless",
        "There are no voices singing this song.",
        "singing violin",
        "a cello that sings",
        "under a voice-over",
        "leave room for the vocals",
        "a beat to sing over",
        "tenor sax and soprano ukulele",
        "rap beat",
        "birds singing, singing bowls",
        "singer-songwriter guitar",
        "wordless vocals",
        "a beat to rap over",
        "four-voice fugue",
        "space opera",
    ],
)
def test_what_is_no_wish_for_a_voice_is_not(text):
    assert not asks_for_singing(text)
