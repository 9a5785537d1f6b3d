/* The thresholds that affect the overlaps, in the order of the stages, and the types of the
 * parameters that a run sets. Constants that affect only speed or memory are beside their code.
 * Lengths are in bases; those of q-grams and partitions are in homopolymer-compressed bases. */
#pragma once

#include "align/extend.h"
#include "partition/masks.h"
#include "partition/partition_dna.h"

typedef struct Overlapper Overlapper; /* see overlapper.h */

/* ---- Definition of an overlap */

/* Reads that share 500 bases of a genome still have 450 after their deletion errors. */
constexpr uint32_t DEFAULT_MIN_OVERLAP = 450;
/* A short read must overlap by half its length, and by 100 bases, which contain a few seeds. */
constexpr uint32_t SHORT_MIN_OVERLAP = 100;
/* miniasm accepts an unaligned overhang of this length, so it also tolerates such a gap. */
constexpr uint32_t DEFAULT_MAX_GAP = 1000;
/* Aligning a gap takes quadratic time: tens of milliseconds at this limit. */
constexpr uint32_t MAX_GAP_LIMIT = 20000;
/* A proper overlap may have an overhang of min(50 + length / 16, 1000) bases at each end: an
 * adapter plus the low-quality end of a noisy read, up to miniasm's limit. */
constexpr uint32_t MIN_OVERHANG = 50;
constexpr uint32_t BASES_PER_OVERHANG = 16;
constexpr uint32_t MAX_OVERHANG = 1000;
/* Strains of a species differ by up to 5%. Copies of an old repeat, such as L1, differ by more. */
constexpr double strain_divergence = 0.05;

/* ---- Seed extraction */

/* A shorter read rarely contains a complete partition. */
constexpr uint32_t MIN_USABLE_BASES = 50;
/* Calibration samples enough seeds to find an overlap of two thirds of this length. A shorter read
 * gets a higher sample rate, so that it has as many seeds as a read of this length. */
constexpr uint32_t SHORT_READ_LENGTH = 3 * DEFAULT_MIN_OVERLAP;
/* A shorter read may be an amplicon or a transcript, whose homologs share only its conserved
 * regions. All of its partitions become seeds, which is cheap. */
constexpr uint32_t MAX_GENE_LENGTH = 2 * SHORT_READ_LENGTH;
/* Such a read is an amplicon if over 1/8 of its seeds occur in 7 or more such reads. A 16S read
 * passes on its conserved regions alone; a read with an Alu reaches half of the threshold. */
constexpr uint32_t SEEDS_PER_CONSERVED_SEED = 8;
constexpr uint32_t MIN_AMPLICON_DEPTH = 7;
/* Four nearby seeds whose keys occur twice in the read indicate a tandem array. */
constexpr uint32_t MIN_ARRAY_SEEDS = 4;
/* The higher-order repeat unit of a human centromere. */
constexpr uint32_t MAX_ARRAY_UNIT = 3500;
/* The partition length for accurate reads. Few copies of an old repeat share such a partition. */
constexpr uint32_t TYPICAL_PARTITION_LENGTH = 21;
/* Compressed length / length of a uniform random sequence. */
constexpr double homopolymer_compression_ratio = 0.75;
/* The same for a genome of 80% A and T. An interval with a lower ratio contains a poly-A tail. */
constexpr double min_compression_ratio = 0.63;

/* ---- Repeat detection */

/* A key that occurs three times in one read is in a tandem array. */
constexpr uint32_t TANDEM_COPIES = 3;
/* A read's depth is the upper quartile of its seed counts, which requires 8 seeds. */
constexpr uint32_t MIN_DEPTH_SEEDS = 8;
/* A very frequent key is repetitive if 1/4 of its reads flag it; other keys need a majority. Half
 * of the reads that contain a full L1 are too short to flag it. Of the reads of a molecule at ten
 * times the depth of its flanks, only a tenth extend into the flanks. */
constexpr uint32_t REPEAT_QUORUM = 4;
/* Two reads may share an error, but three rarely do. */
constexpr uint32_t SOLID_COUNT = 3;
/* In an array more reads share an error, but a variant at a typical depth reaches this count. */
constexpr uint32_t MAX_SOLID_COUNT = 12;
/* If 10 reads share each error, a solid seed is equally likely an error or a variant. At equal
 * recall in simulated centromeres, 12 has lower precision, and 8 reports more overlaps. */
constexpr uint32_t HALF_WEIGHT_COUNT = 10;
/* Sequencers make about two systematic errors at each of a partition's 20 bases. */
constexpr uint32_t ERRORS_PER_PARTITION = 40;
/* Four solid non-repetitive seeds suffice to find an overlap, so they terminate a repeat. */
constexpr uint32_t SUFFICIENT_UNIQUE_SEEDS = 4;
/* A seed is in a repeat if, of the ten seeds on each side, two are repetitive or seven have the
 * count of two copies. A diverged copy shares only some of its seeds. */
constexpr uint32_t REPEAT_WINDOW_RADIUS = 10;
constexpr uint32_t MIN_REPETITIVE_NEIGHBORS = 2;
constexpr uint32_t MIN_TWO_COPY_NEIGHBORS = 7;
/* A read is repetitive if 1/3 of its seeds are. Alu and L1 together stay below that. */
constexpr uint32_t SEEDS_PER_REPETITIVE_SEED = 3;
/* Multiples of SetProfile.min_repeat_count, which corresponds to about 2.5 copies. Up to ten copies
 * (a bacterium's ribosomal operons) retain their seeds. Above eighty, reads are split into groups,
 * which limits a read to a few thousand targets. Without groups, each pair of reads in a perfect
 * array of 200 units gets several overlaps. */
constexpr uint32_t LOW_COPY_FACTOR = 4;
constexpr uint32_t GROUPED_COPY_FACTOR = 32;
/* In an array, a repetitive seed is retained if it is rarer than the two on each side. */
constexpr uint32_t RAREST_SEED_RADIUS = 2;
/* The solid seeds of a read are counted in bins of this length. */
constexpr uint32_t SOLID_BIN = 256;
/* Below the first ReadStats.solid_weight, the solid seeds of a read in an array are mainly shared
 * errors. From the second, nearly all are variants. */
constexpr float shared_error_weight = 0.25F;
constexpr float variant_weight = 0.97F;
/* A read's depth is an upper quartile, so 1.25 times it is halfway from one copy to two. */
constexpr double two_copy_depth_factor = 1.25;

/* ---- Seed density */

/* Bounds time and memory at any depth. It is reached near a depth of 3,000. */
constexpr uint32_t MAX_HITS_PER_BASE = 32;
/* Downsampling retains this many seeds of a read, whatever their hit count. */
constexpr uint32_t MIN_RETAINED_SEEDS = 16;
/* With --max-overlaps N, keys are downsampled to a depth of max(2 N, 200), so typical depths are
 * unaffected. */
constexpr uint32_t MIN_DOWNSAMPLED_DEPTH = 200;
/* The same for a read of a tandem array in `correct`, which needs the overlaps within its own copy.
 * The keys of one copy have at most about twice a typical depth of 30. */
constexpr uint32_t ARRAY_DOWNSAMPLED_DEPTH = 60;
/* The reads of a deeper molecule are split into groups of up to four times that depth. */
constexpr uint32_t GROUP_DEPTH_FACTOR = 4;
/* The local error rate is estimated from the spacing of the 12 solid seeds on each side. */
constexpr uint32_t DENSITY_RADIUS = 12;
/* A repeat below this length needs few seeds, as no overlap of 2,000 bases fits in it. */
constexpr uint32_t SHORT_REPEAT_LENGTH = 1500;
/* A very noisy read has its full seed density within this distance of each end, which exceeds a
 * ribosomal operon or an L1. Half of it costs real PacBio reads almost a point of precision. */
constexpr uint32_t NOISY_END_LENGTH = 7000;
/* A read's interior needs hits only for overlaps with low-quality or chimeric ends. 1/8 of the
 * density at the ends suffices for those; 1/4 found no more. */
constexpr float default_interior_fraction = 0.125F;
/* A read that needs over 60% of the seeds at its ends is very noisy. */
constexpr float noisy_active_fraction = 0.6F;

/* A dense key at over 1.5 times an amplicon's depth is halfway to being shared by a second species
 * of equal abundance. */
constexpr double conserved_depth_factor = 1.5;
/* Two amplicons that each have half of their seeds error-free share 9 in DEFAULT_MIN_OVERLAP. */
constexpr float max_accurate_seed_loss = 0.7F;
/* A read is tested for a high error rate if it has this many sampled seeds. */
constexpr uint32_t MIN_CLASSIFIED_SEEDS = 24;
/* Seeding is repeated, at 10 to 20% more time, if the noisy reads would lose this fraction of the
 * set's short overlaps. A smaller loss cannot lower recall by 0.1. */
constexpr double max_noisy_read_loss = 0.0005;
/* In this many bases, a dense partition has about one random match. */
constexpr uint64_t MAX_DENSE_BASES = 8'000'000;

/* ---- Chaining */

/* Insertions outnumber deletions in noisy reads, so the true diagonal drifts with distance. */
constexpr int32_t DRIFT_TOLERANCE = 60;
constexpr int32_t BASES_PER_DRIFT = 6;
/* Over a longer step, that drift would chain random hits, so the tolerance grows more slowly. */
constexpr int32_t MAX_SHORT_STEP = 5000;
constexpr int32_t BASES_PER_LONG_DRIFT = 512;
/* A hit within this distance of the previous hit's diagonal joins its chain without a search. */
constexpr uint32_t SAME_CHAIN_DRIFT = 3;
/* A hit is tested against this many chains. More are open only in tandem arrays. */
constexpr uint32_t MAX_OPEN_CHAINS = 32;
/* n hits outside repeats compensate for 15 n^2 missing hits. A single hit is then rejected only
 * where a true overlap would have so few with a probability below 1e-5. */
constexpr float unique_hit_weight = 15;
/* A true overlap has no hit in a flank where d are expected with probability e^-d. Another copy of
 * a repeat ends at a given one of the chain's n hits with probability 1/n. The chain is rejected
 * at odds of e^3, or 20 to 1. */
constexpr float seedless_flank_log_odds = 3;
/* The ends of two amplicons differ by an adapter remnant: up to 1/8 of a read. */
constexpr uint32_t LENGTH_PER_END_TOLERANCE = 8;
/* In a repeat, a chain needs this fraction of the expected hits. In human repeats, 98% of the true
 * overlaps reach it, and other copies typically have under 0.2. */
constexpr float min_hit_fraction = 0.55F;
/* One read of a pair predicts more hits than the other, from variants or at random. In a dispersed
 * repeat, this fraction of the difference is expected. 0 costs real PacBio reads a point of
 * precision; 1 costs an AT-rich genome 0.3% of its overlaps. */
constexpr float repeat_excess_fraction = 0.25F;
/* In an array, where solid seeds may be shared errors, a true overlap has 0.7 sqrt(n) of the n
 * predicted hits. In simulated human repeats, 0.8 costs 0.06 of recall and gains 1.3 of precision.
 */
constexpr float shared_error_hit_factor = 0.7F;
/* In a repeat, a pair's other chains need this fraction of the hits of its best chain. */
constexpr float secondary_chain_fraction = 0.7F;
/* Per unit of ReadStats.seed_loss, a read has an error every 12 bases. In an array, up to 1/5 of
 * them are shared with another read. Solid seeds are informative only above that density. */
constexpr float shared_errors_per_base = 0.016F;
/* A true overlap has up to 2.5 times the edits that its reads' error rates predict, plus 1% for a
 * second haplotype. */
constexpr double max_divergence_factor = 2.5;
constexpr float haplotype_divergence = 0.01F;

/* ---- Alignment */

/* A shorter segment is little more than the hit that it was extended from. */
constexpr uint32_t MIN_SEGMENT_LENGTH = 40;
/* Unrelated sequence stays below this score_alignment, even where the extension selected it. */
constexpr double MIN_SEGMENT_SCORE = 2;
/* An outlier hit must not extend an overlap past its end. So a gap may be at most 8 times as long
 * as the shorter adjacent segment, unless that segment is long enough to be an overlap. */
constexpr uint32_t GAP_PER_FLANK = 8;
/* Noisy reads have intervals of up to this length whose identity is barely above random. */
constexpr uint32_t MAX_LOW_IDENTITY_LENGTH = 5000;
/* A gap is aligned within this many diagonals on each side: 2 sqrt(5,000). */
constexpr uint32_t GAP_BAND_RADIUS = 140;
/* An overlap that ends inside both reads must end in an exact match of 12 bases, which occurs at
 * random near one end in 10,000. Its outer 6 bases are trimmed, as they may match at random. The
 * search covers the 150 bases that a noisy pair needs, and is retried 64 bases further in. */
constexpr uint32_t END_MATCH_LENGTH = 12;
constexpr uint32_t END_TRIM_MARGIN = 6;
constexpr uint32_t END_SEARCH_LENGTH = 150;
constexpr uint32_t END_RETRY_OFFSET = 64;
/* An exact match over which 2.5 edits are expected occurs about once in END_SEARCH_LENGTH. */
constexpr double end_match_expected_edits = 2.5;
/* With --align ends, a chain of fewer hits is fully aligned: it may be random, or a repeat. */
constexpr uint32_t MIN_SKIPPED_HITS = 4;
/* A homopolymer length can be wrong by this many bases in any read. */
constexpr int64_t HOMOPOLYMER_DRIFT = 3;

/* Selects the ExtendParams of a pair, by the error rates of its two reads. */
typedef enum {
    ERROR_CLASS_LOW,
    ERROR_CLASS_MEDIUM,
    ERROR_CLASS_HIGH,
    ERROR_CLASS_COUNT
} ErrorClass;
constexpr double max_divergence_by_class[ERROR_CLASS_COUNT] = {0.07, 0.16, 1};
/* A chain overrides the error rates: its pair is ERROR_CLASS_HIGH if the diagonal drifts by over 4%
 * of the span, and is not if the hits are as dense as at a divergence of 11%. */
constexpr float noisy_drift = 0.04F;
constexpr float dense_hit_divergence = 0.11F;
/* Errors in homopolymers, and those adjacent to another error, destroy no additional seed. */
constexpr double seed_breaking_fraction = 0.65;

/* The edit distance per base of two unrelated sequences of uniform composition. */
constexpr double random_divergence = 0.52;
/* A low-identity interval is aligned through if it stays below 95% of that. Each base of length
 * difference adds only 0.6 edits, as it also offers random matches. */
constexpr double low_identity_fraction = 0.95;
constexpr double length_difference_cost = 0.6;

/* For the dv of --align ends: the fraction of edits that are indels; the number of aligned bases
 * that are as informative as the reads' seed loss; and the divergence below which seed loss is less
 * informative. On real RS II, HiFi, R9 and R10 reads, dv is insensitive to all three. */
constexpr double typical_indel_fraction = 0.85;
constexpr double seed_loss_weight = 1000;
constexpr double informative_seed_loss_divergence = 0.025;

/* The manual guarantees that NM is nearly always within this fraction of the edit distance. */
constexpr double nm_tolerance = 0.03;

/* ---- Mapping */

/* Each query interval of 200 bases gets a mapping. Errors and end trimming may halve it. */
constexpr uint32_t MIN_MAPPED_LENGTH = 200;
constexpr uint32_t MAPPING_MIN_OVERLAP = MIN_MAPPED_LENGTH / 2;
/* An extension may cross unrelated bases only if they are too few to be mapped separately. The
 * distance at which X-drop stops varies at random, so this is well below MIN_MAPPED_LENGTH. */
constexpr uint32_t MAX_UNRELATED_LENGTH = MIN_MAPPED_LENGTH * 3 / 5;
/* End trimming leaves up to this many bases unaligned on both reads beside an indel. */
constexpr uint32_t MAX_INDEL_FLANK = MIN_MAPPED_LENGTH * 19 / 20;
/* Two mappings that are adjacent at one junction end within this distance of each other. */
constexpr uint32_t JUNCTION_TOLERANCE = MAPPING_MIN_OVERLAP / 2;

/* ---- Parameters of a run */

/* The target density of hits; see density.c. Sample rates are out of SAMPLE_RATE_ALL. */
typedef struct {
    uint32_t min_sample_rate; /* of the active seeds at the ends of an error-free read */
    uint32_t max_sample_rate; /* that rescue.c may give to a noisy read */
    uint32_t end_length;
    float hits_per_base;     /* within `end_length` of a read end */
    float interior_fraction; /* of `hits_per_base`, elsewhere */
    bool is_mapping;         /* all seeds are active, as a query has few hits on a single target */
} SeedDensity;

/* The parameters that suit the error rate and the size of a read set. */
typedef struct {
    DnaPartitionParams partition;
    DnaPartitionParams dense_partition; /* for amplicons and noisy reads, unless sample_rate is 0 */
    SeedDensity density;
    ExtendParams extend_params[ERROR_CLASS_COUNT];
    double divergence;           /* of the median overlap */
    double unrelated_divergence; /* of random sequences with the reads' GC content */
    bool use_wavefront;          /* extend_wavefront is faster than the band on many overlaps */
    size_t sample_overlap_count; /* the overlaps that `divergence` was measured on */
} Calibration;

/* Which read of a pair, in name order, is the query of the pair's overlaps. */
typedef enum { SIDE_BOTH, SIDE_FIRST, SIDE_LAST } PairSide;

typedef struct {
    PairSide side;
    bool is_strict; /* `side` applies even if the other read is never a query against this one */
} PairRule;

typedef enum { ALIGN_ALL, ALIGN_ENDS } AlignMode;
typedef enum { GAPS_UNIT, GAPS_AFFINE } GapCosts;

/* The CIGAR that each overlap gets, in ascending order of cost. */
typedef enum {
    TRACE_NONE,
    TRACE_BANDED,    /* the path within the band */
    TRACE_REALIGNED, /* with its edit-dense windows realigned */
    TRACE_RESCORED,  /* and Overlap.edits is recomputed from it */
} Traceback;

/* The largest gap that is merged as a long indel. Zero disables that. */
typedef struct {
    uint32_t max_longer_side;
    uint32_t max_shorter_side; /* unaligned bases on both reads: a low-quality interval */
} IndelLimits;

/* Which secondary mappings are reported, as by minimap2's -N and -p. None if zeroed. */
typedef struct {
    uint32_t max_count;     /* per query */
    double min_score_ratio; /* relative to the primary mapping */
} SecondaryRule;

/* As Config.min_overlap: derive the minimum from the read lengths. */
constexpr uint32_t MIN_OVERLAP_BY_LENGTH = UINT32_MAX;

/* Returns the minimum overlap length of a pair whose shorter read has `shorter_length` bases. */
static inline uint32_t get_min_overlap(uint32_t min_overlap, uint32_t shorter_length)
{
    const uint32_t half = shorter_length / 2 - MIN(shorter_length / 2, END_TRIM_MARGIN);
    return min_overlap != MIN_OVERLAP_BY_LENGTH
               ? min_overlap
               : CLAMP(half, SHORT_MIN_OVERLAP, DEFAULT_MIN_OVERLAP);
}

/* Returns the maximum overhang at each end of a proper overlap of `length` bases. */
static inline uint32_t get_max_overhang(uint32_t length)
{
    return MIN(MIN_OVERHANG + length / BASES_PER_OVERHANG, MAX_OVERHANG);
}

/* Returns the aligned bases that an indel of `length` bases requires on each side. */
static inline uint32_t get_indel_cost(uint32_t length)
{
    return MIN(length / GAP_PER_FLANK, DEFAULT_MIN_OVERLAP);
}

/* Returns the expected number of seeds per base of a long read. */
static inline double get_seed_density(const DnaPartitionParams *partition)
{
    return homopolymer_compression_ratio / (2 * partition->radius + 1) * partition->sample_rate
           / SAMPLE_RATE_ALL;
}

/* True if a read of `length` bases is longer than an adapter, and may be an amplicon. */
static inline bool is_gene_length(uint32_t length)
{
    return length >= ADAPTER_LENGTH && length < MAX_GENE_LENGTH;
}

/* True if `rule` reports the pair with `query` as its query. Unless both reads have both roles, the
 * pair is found from one side only, and a rule that is not strict accepts that side. */
static inline bool is_pair_assigned_to_query(PairRule rule, const ReadSet *reads, ReadId query,
                                             ReadId target, bool query_sorts_first)
{
    const Read *table = reads->table.items;
    return rule.side == SIDE_BOTH || query == target
           || query_sorts_first == (rule.side == SIDE_FIRST)
           || (!rule.is_strict && (table[query].roles & table[target].roles) != ROLE_BOTH);
}
