// A digest with a field of each type that is not a plain bit<W>.
#include <core.p4>
#include <v1model.p4>

type bit<9> port_t;
enum bit<8> size_t { SMALL = 1, LARGE = 200 }

header data_t {
    int<16> level;
    size_t size;
}

struct headers_t { data_t data; }
struct metadata_t {}

struct report_t {
    int<16> level;
    size_t size;
    bool is_low;
    port_t port;
    error problem;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.data);
        transition accept;
    }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        port_t port = (port_t) std.ingress_port;
        digest<report_t>(1, {hdr.data.level, hdr.data.size, hdr.data.level < 0, port,
                             std.parser_error});
        mark_to_drop(std);
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {}
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {}
}

V1Switch(Parse(), NoChecksum(), In(), Out(), NoChecksum(), Deparse()) main;
