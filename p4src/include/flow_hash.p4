// The hash by which routers split flows. controlplane/planner/splits.py computes the same one.

// MurmurHash3's finalizer. A CRC would not do: it is linear, so whatever their salts, the flows
// that one router sends the same way would stay together at the next.
bit<32> scramble(in bit<32> value) {
    bit<32> mixed = (value ^ (value >> 16)) * 0x85EBCA6B;
    mixed = (mixed ^ (mixed >> 13)) * 0xC2B2AE35;
    return mixed ^ (mixed >> 16);
}

// Each router has its own `salt`.
bit<32> flow_hash(in headers_t hdr, in metadata_t meta, in bit<32> salt) {
    // Only a packet's first fragment has ports, and it must go where the others do.
    bit<32> unless_fragment = (bit<32>) (hdr.ipv4.flags & MORE_FRAGMENTS) - 1;
    bit<32> ports = ((bit<32>) meta.l4_src << 16 | (bit<32>) meta.l4_dst) & unless_fragment;
    bit<32> mixed = (salt ^ hdr.ipv4.dst) * 0xCC9E2D51 + (bit<32>) hdr.ipv4.protocol;
    mixed = (mixed ^ ports) * 0x1B873593;
    // Only once: p4c writes the argument out eight times, so each further call is eightfold.
    return scramble(mixed ^ hdr.ipv4.src);
}
