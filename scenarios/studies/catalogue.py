"""The studies, by name."""

from qroute.scenarios.studies import compliance, overhead, planning

STUDIES = {
    "size": planning.SIZE,
    "shape": planning.SHAPE,
    "compliance": compliance.APPLICATIONS,
    "failures": compliance.FAILURES,
    "overhead": overhead.OVERHEAD,
}
