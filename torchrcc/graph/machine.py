"""The C source of a small SIMD interpreter, which runs a scalar program over tiles of particles.

A register holds one value for each particle of a tile. A value that all particles share takes one cache
line instead, below `shared_end`, and is read with a stride of 0. A tile's whole step stays in cache.
The code is a list of runs: an opcode, a count, and that many instructions. Operands are byte offsets.
"""

from __future__ import annotations

LINE_BYTES = 64
LINES = 4  # in a register

_UNARY = "sqrt exp log sin cos tan tanh asin acos atan sinh cosh asinh acosh atanh erf erfc log1p expm1 log2"
FUNCTIONS = {  # of the C library, with their numbers of arguments
    **dict.fromkeys((*_UNARY.split(), "log10", "exp2", "floor", "ceil", "trunc", "rint"), 1),
    **dict.fromkeys(("pow", "atan2", "fmod", "hypot"), 2),
}
_EXPRESSIONS = {
    "copy": (1, "a"),
    "after": (2, "a"),  # once the loop b has ended
    "neg": (1, "-a"),
    "abs": (1, "F(fabs)(a)"),
    "finite": (1, "a - a == 0 ? a : 0"),
    "add": (2, "a + b"),
    "sub": (2, "a - b"),
    "mul": (2, "a * b"),
    "div": (2, "a / b"),
    "max": (2, "larger(a, b)"),
    "min": (2, "smaller(a, b)"),
    "lt": (2, "a < b ? (real)1 : 0"),
    "le": (2, "a <= b ? (real)1 : 0"),
    "eq": (2, "a == b ? (real)1 : 0"),
    "ne": (2, "a != b ? (real)1 : 0"),
    "reaches": (2, "(a == b) | (a != a) ? (real)1 : 0"),
    "where": (3, "a != 0 ? b : c"),
    "clamp": (3, "smaller(larger(a, b), c)"),
    "lerp": (3, "F(fabs)(c) < (real)0.5 ? a + c * (b - a) : b - (b - a) * (1 - c)"),
    "add_product": (3, "a + b * c"),
    "sub_product": (3, "a - b * c"),
    **{name: (count, f"F({name})({', '.join('ab'[:count])})") for name, count in FUNCTIONS.items()},
}
OPCODES = {name: code for code, name in enumerate(("end", "dot", "pick", "again", *_EXPRESSIONS))}

_SOURCE = r"""
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#endif

#if defined(__AVX512F__)
#define PART_BYTES 64
#elif defined(__AVX__)
#define PART_BYTES 32
#else
#define PART_BYTES 16
#endif

#ifdef SINGLE
typedef float real;
#define F(name) name##f
#else
typedef double real;
#define F(name) name
#endif

#ifdef VECTOR_MATH  /* glibc's libmvec */
#define VECTORISED __attribute__((simd("notinbranch")))
VECTORISED real F(exp)(real); VECTORISED real F(log)(real); VECTORISED real F(pow)(real, real);
VECTORISED real F(sin)(real); VECTORISED real F(cos)(real);
#if __GLIBC_PREREQ(2, 35)
VECTORISED real F(tanh)(real); VECTORISED real F(erf)(real);
VECTORISED real F(log1p)(real); VECTORISED real F(expm1)(real);
#endif
#endif

enum { WIDTH = LINE_BYTES / sizeof(real), TILE = LINES * WIDTH };
#define AT(offset) ((real *)__builtin_assume_aligned(memory + (offset), LINE_BYTES))
#define STRIDE(offset) ((offset) < shared_end ? 0 : WIDTH)
#define LANES _Pragma("omp simd") for (int l = 0; l < WIDTH; l++)
#define EACH(arity, expression) \
    for (; count--; code += arity + 1) { \
        int32_t first = code[1], second = code[arity > 1 ? 2 : 1], third = code[arity]; \
        real *out = AT(code[0]), *x = AT(first), *y = AT(second), *z = AT(third); \
        long dx = STRIDE(first), dy = STRIDE(second), dz = STRIDE(third); \
        for (int j = 0; j < lines; j++, out += WIDTH, x += dx, y += dy, z += dz) \
            LANES { real a = x[l], b = y[l], c = z[l]; out[l] = expression; } \
    } \
    break;

/* NaN in either gives NaN, as in PyTorch. */
static inline real larger(real a, real b) { return (a > b) | (a != a) ? a : b; }
static inline real smaller(real a, real b) { return (a < b) | (a != a) ? a : b; }

typedef real part __attribute__((vector_size(PART_BYTES), may_alias));

static inline __attribute__((always_inline))
void execute(const int32_t *code, char *memory, int32_t shared_end, const int lines) {
    const int parts = lines * LINE_BYTES / PART_BYTES;
    for (;;) {
        int32_t opcode = *code++, count = *code++;
        switch (opcode) {
        case 0: return;
        case 1: /* dot: out, terms, then pairs of factors */
            for (; count--; code += 2 + 2 * code[1]) {
                part sum[LINES * LINE_BYTES / PART_BYTES] = {0};
                for (const int32_t *term = code + 2, *end = term + 2 * code[1]; term < end; term += 2) {
                    const part *x = (part *)AT(term[0]), *y = (part *)AT(term[1]);
                    if (term[0] < shared_end) for (int j = 0; j < parts; j++) sum[j] += x[0] * y[0];
                    else if (term[1] < shared_end) for (int j = 0; j < parts; j++) sum[j] += x[j] * y[0];
                    else for (int j = 0; j < parts; j++) sum[j] += x[j] * y[j];
                }
                for (int j = 0; j < parts; j++) ((part *)AT(code[0]))[j] = sum[j];
            }
            break;
        case 2: /* pick: out, options, the index, then the options */
            for (; count--; code += 3 + code[1]) {
                int32_t options = code[1], lanes = code[2] < shared_end ? 0 : -1;
                real *out = AT(code[0]), *index = AT(code[2]);
                for (int l = 0; l < lines * WIDTH; l++) {
                    real wanted = index[l & lanes];
                    int32_t inside = wanted >= -options && wanted < options;
                    int32_t at = inside ? (int32_t)wanted : 0;
                    int32_t option = code[3 + (at < 0 ? at + options : at)];
                    out[l] = inside ? AT(option)[l & -(option >= shared_end)] : NAN;
                }
            }
            break;
        case 3: { /* again: a register, and the jump back that is taken while any particle has it set */
            int any = 0;
            for (int l = 0; l < lines * WIDTH; l++) any |= AT(code[0])[l] != 0;
            code += any ? code[1] : 2;
            break;
        }
CASES
        }
    }
}

static void on_line(const int32_t *code, char *memory, int32_t end) { execute(code, memory, end, 1); }
static void on_tile(const int32_t *code, char *memory, int32_t end) { execute(code, memory, end, LINES); }

/* Every field is 64 bits wide. A transfer is an argument's number, a row of it, and an offset. A number of
   -1 ends a list of them. The code runs `repeats` times. Each repeat takes the first `carried` arguments from
   the last one's results, and the next argument, which is in single precision, from `stride` numbers on. */
typedef struct {
    const int32_t *shared_reads, *shared_code, *reads, *code, *writes, *carries;
    int64_t shared_end, memory_bytes, carried;
    char *memories;
    int64_t particles, threads, repeats, stride;
    real *tensors[];
} job;

static inline __attribute__((always_inline))
void run_tile(const job *at, char *memory, int64_t first, const int lines) {
    const int lanes = lines * WIDTH, shared_end = at->shared_end;
    const int64_t particles = at->particles, count = particles - first < lanes ? particles - first : lanes;
    for (int64_t repeat = 0; repeat < at->repeats; repeat++) {
        for (const int32_t *t = at->reads; t[0] >= 0; t += 3) {
            const int64_t start = t[1] * particles + first;
            if (repeat && t[0] < at->carried) continue;
            if (at->carried && t[0] == at->carried) {
                const float *row = (float *)at->tensors[t[0]] + repeat * at->stride + start;
                if (count == lanes) for (int l = 0; l < lanes; l++) AT(t[2])[l] = row[l];
                else for (int l = 0; l < lanes; l++) AT(t[2])[l] = row[l < count ? l : 0];
                continue;
            }
            const real *row = at->tensors[t[0]] + start;
            if (count == lanes) memcpy(AT(t[2]), row, lanes * sizeof(real));
            else for (int l = 0; l < lanes; l++) AT(t[2])[l] = row[l < count ? l : 0];
        }
        (lines == 1 ? on_line : on_tile)(at->code, memory, shared_end);
        if (repeat + 1 < at->repeats) (lines == 1 ? on_line : on_tile)(at->carries, memory, shared_end);
    }
    for (const int32_t *t = at->writes; t[0] >= 0; t += 3) {
        real *row = at->tensors[t[0]] + t[1] * particles + first;
        if (count == lanes && t[2] >= shared_end) memcpy(row, AT(t[2]), lanes * sizeof(real));
        else for (int l = 0; l < count; l++) row[l] = AT(t[2])[t[2] < shared_end ? 0 : l];
    }
}

static void run_tiles(const job *at, int thread, int64_t *next) {
    char *memory = at->memories + at->memory_bytes * thread;
    for (const int32_t *t = at->shared_reads; t[0] >= 0; t += 3) LANES AT(t[2])[l] = at->tensors[t[0]][t[1]];
    on_line(at->shared_code, memory, at->shared_end);
    for (int64_t first; (first = __atomic_fetch_add(next, TILE, __ATOMIC_RELAXED)) < at->particles;) {
        if (at->particles - first <= WIDTH) run_tile(at, memory, first, 1);
        else run_tile(at, memory, first, LINES);
    }
}

void run(const job *at) {
    int64_t next = 0;
    if (at->threads == 1) return run_tiles(at, 0, &next);
    #pragma omp parallel num_threads(at->threads)
    run_tiles(at, omp_get_thread_num(), &next);
}
"""


def source(single: bool) -> str:
    cases = [
        f"        case {OPCODES[name]}: EACH({count}, ({text}))"
        for name, (count, text) in _EXPRESSIONS.items()
    ]
    settings = [
        *["#define SINGLE"] * single,
        f"#define LINE_BYTES {LINE_BYTES}\n#define LINES {LINES}",
    ]
    return "\n".join(settings) + _SOURCE.replace("CASES", "\n".join(cases))
