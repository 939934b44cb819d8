// What the programs in this folder share. Each defines headers_t and metadata_t first.

#define CONTROL(name) \
    control name(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std)

#define PARSER \
    parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, \
                 inout standard_metadata_t std)

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }

CONTROL(NoEgress) { apply {} }

control EmitAll(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }
