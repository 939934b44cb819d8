// BMv2 allocates a table at its full size when the pipeline is loaded. Versioned tables hold the
// old and the new entries side by side during an update.

#define NUM_PORTS        512
#define NUM_QUEUES       4096  // eight for each port
#define NUM_POLICIES     64
#define NUM_DROP_REASONS 16

#define CLASSIFIER_SIZE  1024
#define DESTINATION_SIZE 4096
#define ENTITLED_FLOWS   4096
#define ADMISSION_SIZE   32768
#define TRANSIT_SIZE     65536
#define BACKUP_SIZE      65536
#define SHARED_SIZE      32768
#define ALTERNATE_SIZE   16384
#define SPLIT_SIZE       8192
#define MEMBER_SIZE      2048
#define LIVE_MEMBER_SIZE 8192
#define SEGMENT_SIZE     16384
#define CLASSED_FLOWS    12288
#define DETOUR_SIZE      16384
#define DETOUR_SEGMENTS  6144
#define METRICS_SIZE     2048
#define KNOWN_FLOWS      4096
