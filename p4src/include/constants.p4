typedef bit<9>  port_t;
typedef bit<48> mac_t;
typedef bit<32> router_t;
typedef bit<16> policy_t;
typedef bit<16> version_t;
typedef bit<32> metric_t;   // microseconds, or -ln(1 - loss) in units of 1e-9
typedef bit<16> rank_t;
typedef bit<63> ports_t;    // seven ports, the next one in the lowest bits, ended by a zero
typedef bit<32> segment_t;
typedef bit<16> fault_t;    // a dead port; plus 512 with its parallel links; from 1024, a risk group
typedef bit<63> port_set_t; // port p is bit (p - 1) % 63
typedef bit<48> group_t;    // a set of weighted ways on, among which a router splits its flows
typedef bit<8>  reason_t;
typedef bit<3>  priority_t; // the queue that a packet waits in; a higher one is served first
typedef bit<32> flow_t;     // the controller's number for a flow; 0 if it has none
typedef bit<10> class_t;    // stands for a path and its detours, within a policy and destination
typedef bit<19> depth_t;    // of a queue, in packets
typedef bit<48> time_t;     // microseconds

const bit<16> ETHERTYPE_IPV4   = 0x0800;
const bit<16> ETHERTYPE_ARP    = 0x0806;
const bit<16> ETHERTYPE_QROUTE = 0x88B5;  // IEEE 802 local experimental
const bit<16> ETHERTYPE_PROBE  = 0x88B6;

const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;

const bit<48> ARP_IPV4_OVER_ETHERNET = 0x0001_0800_06_04;
const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY   = 2;

// Every router is this neighbour to its hosts.
const bit<32> GATEWAY_IP  = 0xA9FE0001;  // 169.254.0.1
const mac_t   GATEWAY_MAC = 0x020000000001;

const port_t NO_PORT        = 0;
const port_t CPU_PORT       = 510;
const port_t SPLIT_PORT     = 511;  // in a transit entry: the flow's hash chooses the port
const rank_t NEVER_REPAIRED = 0xFFFF;
const rank_t TENTATIVE_RANK = 0xFFFE;  // any router may repair the packet again

const class_t   NO_CLASS      = 0;
const class_t   OFF_PLAN      = 1023;        // no router has an entry for this class
const segment_t CLASS_SEGMENT = 0x80000000;  // from here on, segments are in `detour_segments`

// What a class has chosen at a queue. A burst that passes within STANDING_US moves no flow.
const time_t  CALM        = 0;
const time_t  DIVERTED    = 0xFFFF_FFFF_FE00;
const time_t  STANDING_US = 40000;
const bit<32> NUM_CHOICES = 16384;

const bit<2>     METER_GREEN     = 0;
const bit<2>     METER_YELLOW    = 1;
const priority_t EXCESS_PRIORITY = 1;  // below every policy's own, and above best effort

const bit<3> MORE_FRAGMENTS = 1;  // of IPv4's flags

// Indices of the `draws` counter.
const bit<32> FIRST_DRAW  = 0;
const bit<32> SECOND_DRAW = 1;

const bit<48> REPORT_GAP_US = 5000;  // a router reports at most 200 flows a second

// Indices of the `drops` counter. The control plane reads the names from this file.
const reason_t DROP_NONE           = 0;
const reason_t DROP_TRUNCATED      = 1;
const reason_t DROP_UNKNOWN_PORT   = 2;
const reason_t DROP_FORGED         = 3;
const reason_t DROP_WRONG_PROTOCOL = 4;
const reason_t DROP_UNKNOWN_HOST   = 5;
const reason_t DROP_NO_ROUTE       = 6;
const reason_t DROP_HOP_LIMIT      = 7;
const reason_t DROP_LINK_DOWN      = 8;
const reason_t DROP_NO_CAPACITY    = 9;
