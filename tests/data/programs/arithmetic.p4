// Every operator at several widths. A packet brings operands, and leaves with the results.
#include <v1model.p4>

header width_t { bit<16> bits; }

// There are 32 fields of W bits, so the header is whole bytes at any width.
#define NUMBERS(W) header numbers##W##_t { \
    bit<8> n; bit<W> a; bit<W> b; int<W> x; int<W> y; \
    bit<W> sum; bit<W> difference; bit<W> product; bit<W> negated; bit<W> logic; \
    bit<W> capped_sum; bit<W> capped_difference; bit<W> left; bit<W> right; \
    bit<W> mask; bit<W> constant; bit<W> least; bit<W> high_product; bit<W> half_sum; \
    bit<W> mixed; bit<W> spliced; bit<W> rotated; bit<W> narrowed; \
    int<W> s_sum; int<W> s_difference; int<W> s_product; int<W> s_negated; \
    int<W> s_capped_sum; int<W> s_capped_difference; int<W> s_left; int<W> s_right; \
    int<W> s_extended; int<W> s_high_product; \
    bit<16> comparisons; }

NUMBERS(7) NUMBERS(32) NUMBERS(63) NUMBERS(64) NUMBERS(65) NUMBERS(128) NUMBERS(257)

struct headers_t {
    width_t width;
    numbers7_t w7;
    numbers32_t w32;
    numbers63_t w63;
    numbers64_t w64;
    numbers65_t w65;
    numbers128_t w128;
    numbers257_t w257;
}
struct metadata_t {}

#include "common.p4"

#define EXTRACT(W) state w##W { packet.extract(hdr.w##W); transition accept; }

PARSER {
    state start {
        packet.extract(hdr.width);
        transition select(hdr.width.bits) {
            7: w7; 32: w32; 63: w63; 64: w64; 65: w65; 128: w128; 257: w257;
            default: accept;
        }
    }
    EXTRACT(7) EXTRACT(32) EXTRACT(63) EXTRACT(64) EXTRACT(65) EXTRACT(128) EXTRACT(257)
}

#define BIT(condition) ((bit<1>)(condition))

#define CALCULATE(h, W) if (h.isValid()) { \
    h.sum = h.a + h.b; \
    h.difference = h.a - h.b; \
    h.product = h.a * h.b; \
    h.negated = -h.a; \
    h.logic = (h.a & h.b) ^ (~h.a | (bit<W>)h.x); \
    h.capped_sum = h.a |+| h.b; \
    h.capped_difference = h.a |-| h.b; \
    h.left = h.a << h.n; \
    h.right = h.a >> h.n; \
    h.mask = ((bit<W>)1 << h.n) - 1; \
    h.constant = (h.a << 3) + (h.b >> (W - 2)) * 5 + ~(bit<W>)9; \
    h.least = h.a < h.b ? h.a : h.b; \
    h.high_product = ((bit<(2 * W)>)h.a * (bit<(2 * W)>)h.b)[2 * W - 1:W]; \
    h.half_sum = (h.a + h.b) >> 1; \
    h.mixed = (h.a * h.b * h.a - h.b) >> h.n; \
    h.spliced = h.a; \
    h.spliced[W - 2:2] = h.b[W - 4:0]; \
    h.rotated = h.a[2:0] ++ h.a[W - 1:3]; \
    h.narrowed = (bit<W>)(bit<5>)(h.a - h.b); \
    h.s_sum = h.x + h.y; \
    h.s_difference = h.x - h.y - 3; \
    h.s_product = h.x * h.y; \
    h.s_negated = -h.x ^ ~h.y; \
    h.s_capped_sum = h.x |+| h.y; \
    h.s_capped_difference = h.x |-| h.y; \
    h.s_left = h.x << h.n; \
    h.s_right = h.x >> h.n; \
    h.s_extended = (int<W>)(int<5>)h.x; \
    h.s_high_product = (int<W>)(((int<(2 * W)>)h.x * (int<(2 * W)>)h.y) >> (W - 1)); \
    h.comparisons = BIT(h.a == h.b) ++ BIT(h.a != h.b) ++ BIT(h.a <= h.b) ++ BIT(h.a > h.b) \
        ++ BIT(h.a >= h.b) ++ BIT(h.a + h.b < h.a) ++ BIT(h.x == h.y) ++ BIT(h.x < h.y) \
        ++ BIT(h.x <= h.y) ++ BIT(h.x > -2) ++ BIT(h.x >= h.y) ++ BIT(h.x + h.y < 0) \
        ++ BIT((int<W>)h.a < h.x) ++ BIT((bit<W>)h.x < h.a) \
        ++ BIT(h.a == 0 || h.x < 0) ++ BIT(!(h.b == 0) && (bool)h.a[0:0]); \
}

CONTROL(In) {
    apply {
        std.egress_spec = 1;
        CALCULATE(hdr.w7, 7)
        CALCULATE(hdr.w32, 32)
        CALCULATE(hdr.w63, 63)
        CALCULATE(hdr.w64, 64)
        CALCULATE(hdr.w65, 65)
        CALCULATE(hdr.w128, 128)
        CALCULATE(hdr.w257, 257)
    }
}

V1Switch(Parse(), NoChecksum(), In(), NoEgress(), NoChecksum(), EmitAll()) main;
