// Hashes, checksums, registers, counters, meters and digests. Results go in front of the packet.
#include <v1model.p4>

header input_t {
    bit<16> plain_sum;
    bit<16> payload_sum;
    bit<32> crc;
    bit<8> index;
    bit<4> option_bytes;
    bit<2> learn;
    bit<2> update;
    bit<257> huge;
    int<9> step;
    bit<6> odd;
    bit<64> base;
    bit<64> limit;
}
header options_t { varbit<120> data; }
header trailer_t { bit<8> value; }

#define HASHES(name) bit<64> name##_whole; bit<32> name##_odd; bit<8> name##_ranged
header hashes_t {
    HASHES(crc16); HASHES(crc32); HASHES(crc16_custom); HASHES(crc32_custom);
    HASHES(csum16); HASHES(xor16); HASHES(identity);
    bit<32> of_options;
}
header state_t {
    bit<1> checksum_error;
    bit<257> total;
    int<16> level;
    bit<1> toggle;
    bit<5> padding;
    bit<4> packet_color;
    bit<4> byte_color;
}

struct headers_t {
    hashes_t hashes;
    state_t held;
    input_t input;
    options_t options;
    trailer_t trailer;
    trailer_t sometimes;
}
struct metadata_t {}

struct narrow_t { bit<9> port; bit<8> index; }
struct wide_t { bit<257> huge; bit<6> odd; }

#include "common.p4"

PARSER {
    state start {
        packet.extract(hdr.input);
        packet.extract(hdr.options, (bit<32>)hdr.input.option_bytes * 8);
        packet.extract(hdr.trailer);
        transition accept;
    }
}

#define SUMMED { hdr.input.index, hdr.input.base, hdr.options.data }

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum(hdr.trailer.isValid(), SUMMED, hdr.input.plain_sum, HashAlgorithm.csum16);
        verify_checksum_with_payload(hdr.trailer.isValid() && hdr.input.odd[0:0] == 1,
            { hdr.input.base }, hdr.input.payload_sum, HashAlgorithm.csum16);
    }
}

#define HASH(name) \
    hash(hdr.hashes.name##_whole, HashAlgorithm.name, 64w0, \
         { hdr.input.huge, hdr.input.step, hdr.input.odd, 8w0xa5 }, 64w0xffffffffffffffff); \
    hash(hdr.hashes.name##_odd, HashAlgorithm.name, 32w0, \
         { hdr.input.odd, hdr.input.step, std.ingress_port, hdr.input.learn }, 64w0x100000000); \
    hash(hdr.hashes.name##_ranged, HashAlgorithm.name, hdr.input.base, \
         { hdr.input.index }, hdr.input.limit)

CONTROL(In) {
    register<bit<257>>(4) totals;
    register<int<9>>(4) levels;
    register<bit<1>>(1) toggle;
    counter(4, CounterType.packets_and_bytes) both;
    counter(300, CounterType.packets) packets;
    counter(4, CounterType.bytes) octets;
    meter(4, MeterType.packets) packet_meter;
    meter(4, MeterType.bytes) byte_meter;

    apply {
        if (!hdr.trailer.isValid()) { return; }
        hdr.hashes.setValid();
        HASH(crc16); HASH(crc32); HASH(crc16_custom); HASH(crc32_custom);
        HASH(csum16); HASH(xor16); HASH(identity);
        hash(hdr.hashes.of_options, HashAlgorithm.crc32, 32w0, SUMMED, 64w0x100000000);

        hdr.held.setValid();
        hdr.held = {std.checksum_error, 0, 0, 0, 0, 0, 0};
        bit<32> index = (bit<32>)hdr.input.index;  // beyond an array's end, nothing is changed
        bit<32> within = index & 3;
        totals.read(hdr.held.total, within);
        totals.write(index, hdr.held.total + hdr.input.huge);
        int<9> level;
        levels.read(level, within);
        levels.write(within, level + hdr.input.step);
        hdr.held.level = (int<16>)level;
        toggle.read(hdr.held.toggle, 0);
        toggle.write(0, ~hdr.held.toggle);

        both.count(index);
        packets.count(index);
        octets.count(within);
        octets.count(within);
        packet_meter.execute_meter(within, hdr.held.packet_color);
        byte_meter.execute_meter(within, hdr.held.byte_color);

        if (hdr.input.learn[0:0] == 1) { digest<narrow_t>(1, {std.ingress_port, hdr.input.index}); }
        if (hdr.input.learn[1:1] == 1) { digest<wide_t>(1, {hdr.input.huge, hdr.input.odd}); }
        if (hdr.input.step < 0) { hdr.sometimes.setValid(); hdr.sometimes.value = 0x77; }
        if (hdr.input.odd == 63) { mark_to_drop(std); }
    }
}

CONTROL(Out) {
    counter(1, CounterType.packets_and_bytes) leaving;
    apply {
        leaving.count(0);
        if (hdr.trailer.isValid()) { hdr.input.base = hdr.input.base + 1; }
    }
}

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.trailer.isValid() && hdr.input.update[0:0] == 1,
            SUMMED, hdr.input.plain_sum, HashAlgorithm.csum16);
        update_checksum_with_payload(hdr.trailer.isValid() && hdr.input.update[1:1] == 1,
            { hdr.input.base }, hdr.input.payload_sum, HashAlgorithm.csum16);
        update_checksum_with_payload(hdr.trailer.isValid(),
            { hdr.input.plain_sum, hdr.sometimes.value },  // BMv2 leaves out an invalid header
            hdr.input.crc, HashAlgorithm.crc32);
    }
}

V1Switch(Parse(), Verify(), In(), Out(), Update(), EmitAll()) main;
