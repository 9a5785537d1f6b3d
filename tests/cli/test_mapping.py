"""Mapping queries to targets: split reads, long indels and secondary mappings."""
import random
import re

import pytest

from support import (add_errors, add_substitutions, format_fasta, generate_sequence, parse_paf, reverse_complement,
                     run_minjoin, simulate_reads, verify_cigar)


@pytest.fixture
def map_queries(tmp_path):
    def run_mapping(targets, queries, *options):
        (tmp_path / "targets.fa").write_bytes(format_fasta(targets))
        (tmp_path / "queries.fa").write_bytes(format_fasta(queries))
        return parse_paf(run_minjoin("minimap2", *options, tmp_path / "targets.fa", tmp_path / "queries.fa").stdout)
    return run_mapping


GENOME = generate_sequence(random.Random(0), 400_000)


def simulate_reads_at_sites(make_read, rate):
    """Call `make_read(rng, position)` at 40 positions. The reads come from both strands, and their names sort both
    before and after the target's, because the name order selects which sequence the aligner treats as the query."""
    rng, reads = random.Random(5), {}
    for i in range(40):
        read = add_errors(rng, make_read(rng, i * 4000), rate)
        reads[f"{'az'[i % 2]}{i}"] = reverse_complement(read) if i % 4 > 1 else read
    return reads


def is_cigar_consistent(record, reads):
    query = reads[record.query][record.qstart : record.qend]
    return (int(record.tags["NM"]), record.columns) == verify_cigar(
        record.tags["cg"],
        query if record.strand == "+" else reverse_complement(query),
        GENOME[record.tstart : record.tend],
    )


@pytest.mark.parametrize("rate", [0.002, 0.05])
def test_segment_of_200_bases_is_mapped(map_queries, rate):
    reads = simulate_reads_at_sites(
        lambda _, position: GENOME[position : position + 4000] + GENOME[position + 200_000 : position + 200_200], rate
    )
    records = map_queries({"genome": GENOME}, reads, "-xmap-ont")
    assert {record.query for record in records if record.tstart > 199_000 and record.mapq == 60} == set(reads)


@pytest.mark.parametrize("length, align", [(200, "all"), (600, "all"), (3000, "all"), (600, "ends")])
def test_inversion_gives_separate_record(map_queries, length, align):
    reads = simulate_reads_at_sites(
        lambda _, position: (
            GENOME[position : position + 2000]
            + reverse_complement(GENOME[position + 2000 : position + 2000 + length])
            + GENOME[position + 2000 + length : position + 4000 + length]
        ),
        0.02,
    )
    records = map_queries({"genome": GENOME}, reads, "-xmap-ont", "--align", align)
    strands = ["".join(record.strand for record in sorted(records) if record.query == name) for name in reads]
    assert set(strands) == {"+-+", "-+-"}


@pytest.mark.parametrize("repeat_length, options", [(200, []), (200, ["-c"]), (200, ["--align", "ends"]), (3000, []),
                                                    (3000, ["-c"])])
def test_inversion_between_inverted_repeats_gives_separate_record(map_queries, repeat_length, options):
    repeat, inversion = GENOME[10_000 : 10_000 + repeat_length], GENOME[20_000:20_500]
    left, right = GENOME[:2000] + repeat, reverse_complement(repeat) + GENOME[30_000:32_000]
    reads = simulate_reads_at_sites(lambda _, __: left + reverse_complement(inversion) + right, 0.02)
    records = map_queries({"genome": left + inversion + right}, reads, "--secondary=no", *options)
    for name in reads:
        _, middle, _ = mappings = sorted(record for record in records if record.query == name)
        assert "".join(record.strand for record in mappings) in ("+-+", "-+-")
        assert (middle.tstart, middle.tend) == pytest.approx((len(left), len(left) + len(inversion)), abs=50)


def test_short_noisy_read_among_accurate_reads_is_mapped(map_queries):
    rng = random.Random(13)
    reads = simulate_reads(14, GENOME[:50_000], 200, 5000, 0.002)[0]
    noisy_reads = {f"noisy{i}": generate_sequence(rng, 60) + add_substitutions(rng, GENOME[1000 * i :][:300], 0.07)
                   for i in range(1, 21)}
    records = map_queries({"genome": GENOME[:50_000]}, reads | noisy_reads)
    assert {record.query for record in records} >= noisy_reads.keys()


def test_wrong_mapping_in_satellite_has_low_mapq(map_queries):
    rng = random.Random(15)
    unit = generate_sequence(rng, 171)
    array = "".join(add_substitutions(rng, unit, 0.005) for _ in range(1500))
    genome = GENOME[:200_000] + array + GENOME[200_000:]
    reads, spans = simulate_reads(16, genome, 600, 400, 0.02)
    records = map_queries({"genome": genome}, reads, "--secondary=no")
    wrong = [record.mapq for record in records if abs(record.tstart - spans[record.query][0]) > 100]
    assert wrong and max(wrong) < 20


INDELS = {
    "deletion": lambda _, position, n: (
        GENOME[position : position + 2000] + GENOME[position + 2000 + n : position + 4000 + n]
    ),
    "insertion": lambda rng, position, n: (
        GENOME[position : position + 2000] + generate_sequence(rng, n) + GENOME[position + 2000 : position + 4000]
    ),
    "duplication": lambda _, position, n: (
        GENOME[position : position + 2000 + n] + GENOME[position + 2000 : position + 4000 + n]
    ),
}


@pytest.mark.parametrize("kind", INDELS)
@pytest.mark.parametrize("length", [300, 4500])
def test_long_indel_gives_one_record_and_one_cigar_gap(map_queries, kind, length):
    reads = simulate_reads_at_sites(lambda rng, position: INDELS[kind](rng, position, length), 0.02)
    records = map_queries({"genome": GENOME}, reads, "-xmap-ont", "-c", "--eqx")
    assert [(record.query, record.mapq) for record in records] == [(name, 60) for name in reads]
    assert all(
        is_cigar_consistent(record, reads) and record.qend - record.qstart > record.qlen - 50 for record in records
    )
    longest = [max(map(int, re.findall(r"(\d+)[ID]", record.tags["cg"]))) for record in records]
    assert sum(abs(gap - length) < 0.03 * length for gap in longest) >= 0.9 * len(reads)
    assert [record[:9] for record in map_queries({"genome": GENOME}, reads, "-xmap-ont")] == [
        record[:9] for record in records
    ]


@pytest.mark.parametrize("options, length, count", [
    ("-xmap-ont", 19_000, 1), ("-xmap-ont", 21_000, 2), ("-xmap-ont -g2000", 7000, 1), ("-xmap-hifi", 19_000, 1),
    ("-xasm5", 95_000, 1), ("-xasm5", 105_000, 2), ("-xasm5 -DP", 95_000, 1), ("-r500,5k", 7000, 2),
    ("-r30k", 25_000, 1), ("--no-long-join", 400, 1), ("--no-long-join", 700, 2), ("--max-gap 2000", 7000, 2)])
def test_max_indel_length_follows_preset_or_r_option(map_queries, options, length, count):
    reads = {"read": GENOME[:30_000] + GENOME[30_000 + length : 60_000 + length]}
    assert len(map_queries({"genome": GENOME}, reads, *options.split())) == count


@pytest.mark.parametrize("options, count", [("-c -s10000", 1), ("-c -s10001", 0), ("-c -xmap-hifi -s5001", 0),
                                            ("-s10001", 1)])
def test_min_score_uses_preset_match_score_and_requires_cigar(map_queries, options, count):
    assert len(map_queries({"genome": GENOME}, {"read": GENOME[1000:6000]}, *options.split())) == count


def test_queries_under_100_bases_are_mapped(map_queries):
    reads = {str(start): GENOME[start : start + 80] for start in range(0, 400_000, 10_000)}
    assert [(record.query, record.tstart) for record in map_queries({"genome": GENOME}, reads)] == [
        (name, int(name)) for name in reads]


def test_non_iupac_symbols_and_repeated_query_names_are_mapped(tmp_path):
    (tmp_path / "genome.fa").write_bytes(format_fasta({"genome": GENOME[:50_000]}))
    queries = [GENOME[:2000] + "X-" + GENOME[2002:4000], GENOME[9000:12_000], GENOME[9000:12_000]]
    result = run_minjoin("minimap2", tmp_path / "genome.fa", "-",
                         stdin=b"".join(format_fasta({"read": query}) for query in queries))
    assert [(record.tstart, record.tend, record.tags["NM"]) for record in parse_paf(result.stdout)] == [
        (0, 4000, "2"), (9000, 12_000, "0"), (9000, 12_000, "0")]


@pytest.mark.parametrize("preset, count", [("map-ont", 6), ("asm5", 51), ("lr:hqae", 60)])
def test_secondary_limit_follows_preset(map_queries, preset, count):
    repeat = GENOME[-3000:]
    genome = "".join(GENOME[start : start + 3000] + repeat for start in range(0, 180_000, 3000))
    assert len(map_queries({"genome": genome}, {"repeat": repeat}, "-x", preset)) == count


def test_mapping_across_indels_outscores_copy_of_flank(map_queries):
    rng = random.Random(6)
    read = GENOME[:3000] + GENOME[7000:9000] + generate_sequence(rng, 4000) + GENOME[9000:11_000]
    [record] = map_queries({"genome": GENOME[:50_000], "copy": GENOME[:3000]}, {"read": read}, "-xmap-ont")
    assert (record.target, record.qstart, record.qend, record.mapq) == ("genome", 0, len(read), 60)


def test_mapping_crosses_indel_next_to_many_repeats(map_queries):
    rng = random.Random(7)
    repeats = [generate_sequence(rng, 400) for _ in range(600)]
    first_array = "".join(repeat + generate_sequence(rng, 100) for repeat in repeats)
    shuffled_array = "".join(repeat + generate_sequence(rng, 100) for repeat in rng.sample(repeats, 600))
    records = map_queries(
        {"t": GENOME[:8000] + first_array + shuffled_array},
        {"q": GENOME[:5000] + first_array + shuffled_array},
        "-xasm5",
    )
    assert [(record.qstart, record.qend, record.mapq) for record in records] == [(0, 605_000, 60)]


def test_split_reads_map_to_high_depth_region(map_queries):
    rng = random.Random(8)
    reads = simulate_reads(9, GENOME[:100_000], 200, 5000, 0.01)[0]
    split_reads = {
        f"split{i}": add_errors(rng, GENOME[position : position + 4000] + GENOME[50_000:51_000], 0.01)
        for i, position in enumerate(range(0, 40_000, 4000))
    }
    records = map_queries({"genome": GENOME[:100_000]}, reads | split_reads, "-xmap-ont")
    assert {record.query for record in records if record.query in split_reads and record.tstart > 49_000} == set(
        split_reads
    )


def test_short_segment_maps_to_correct_repeat_copy(map_queries):
    rng = random.Random(10)
    family = generate_sequence(rng, 600)
    genome = "".join(
        GENOME[position : position + 1400] + add_substitutions(rng, family, 0.04)
        for position in range(0, 140_000, 1400)
    )
    reads = simulate_reads(11, genome, 200, 5000, 0.01)[0]
    split_reads = {
        f"split{i}": add_errors(rng, genome[2000 * i : 2000 * i + 3000] + genome[101_550 + 2000 * i :][:300], 0.01)
        for i in range(30)
    }
    records = map_queries({"genome": genome}, reads | split_reads, "-xmap-ont")
    assert {
        (record.query, (record.tstart - 100_000) // 2000)
        for record in records
        if record.query in split_reads and record.qstart > 2900
    } == {(name, i) for i, name in enumerate(split_reads)}


def test_doubled_circle_maps_reads_to_first_copy(map_queries):
    circle = GENOME[:20_000]
    reads = simulate_reads(12, circle + circle[:3000], 60, 3000, 0.03)[0]
    assert [
        record.query
        for record in map_queries({"doubled": 2 * circle}, reads, "--secondary=no")
        if record.tstart < len(circle)
    ] == [*reads]


def test_query_equal_to_target_is_mapped(map_queries):
    rng = random.Random(1)
    repeat = generate_sequence(rng, 5000)
    old = {
        name: generate_sequence(rng, 20_000) + add_substitutions(rng, repeat, 0.005) + generate_sequence(rng, 20_000)
        for name in ("same", "changed")
    }
    new = old | {"changed": add_substitutions(rng, old["changed"], 0.001)}
    for queries in (new, old):
        assert [
            (record.query, record.target, record.qstart, record.qend, record.mapq)
            for record in map_queries(old, queries, "-xasm5")
        ] == [(name, name, 0, 45_000, 60) for name in old]


@pytest.mark.parametrize("divergence", [0.06, 0.12])
def test_presets_do_not_limit_divergence(map_queries, divergence):
    rng = random.Random(2)
    genome = generate_sequence(rng, 100_000)
    [record] = map_queries(
        {"genome": genome}, {"far": add_substitutions(rng, genome[50_000:70_000], divergence)}, "-xasm5"
    )
    assert record.qend - record.qstart > 19_900


@pytest.mark.parametrize("options, secondary", [("", 2), ("-N0", 0), ("-c --secondary=no", 0), ("--secondary=yes", 2),
                                                ("-N1", 1), ("-c -p1", 1)])
def test_alternative_mappings_are_secondary(map_queries, options, secondary):
    rng = random.Random(3)
    repeat, unique = generate_sequence(rng, 1000), generate_sequence(rng, 1000)
    copies = [repeat, unique, repeat, add_substitutions(rng, repeat, 0.01), repeat[:600]]
    records = map_queries(
        {"genome": "".join(copy + generate_sequence(rng, 20_000) for copy in copies)},
        {"repeat": repeat, "unique": unique},
        *options.split(),
    )
    assert sorted((record.query, record.tags["tp"], record.mapq) for record in records) == [
        ("repeat", "P", 0), *[("repeat", "S", 0)] * secondary, ("unique", "P", 60)]


def test_rearranged_contig_maps_each_segment_once(map_queries):
    rng = random.Random(4)
    segments = [generate_sequence(rng, 600) for _ in range(400)]
    order = [(i * 37) % 400 for i in range(400)]
    records = map_queries({"t": "".join(segments)}, {"q": "".join(segments[i] for i in order)}, "-xasm5", "-r1000,1000")
    assert sorted((round(record.qstart / 600), round(record.tstart / 600), record.mapq) for record in records) == [
        (position, i, 60) for position, i in enumerate(order)]


def test_indel_in_tandem_repeat_near_read_end_gives_one_record(map_queries):
    """Both flanks align through the array, so they share more bases than the short flank's score."""
    rng = random.Random(17)
    unit = generate_sequence(rng, 200)
    units = [add_substitutions(rng, unit, 0.24 if 1 < i < 23 else 0.01) for i in range(25)]
    read = GENOME[:10_000] + "".join(units[:12] + units[13:]) + GENOME[10_000:10_600]
    reads = simulate_reads_at_sites(lambda _, __: read, 0.02)
    genome = GENOME[:10_000] + "".join(units) + GENOME[10_000:20_000]
    records = map_queries({"genome": genome}, reads, "--secondary=no")
    assert [record.query for record in records if record.qend - record.qstart > record.qlen - 50] == [*reads]
