"""The studies, by name."""

from qroute.scenarios.studies import admission, blocking, compliance, four_d, overhead, planning
from qroute.scenarios.studies.study import Study, SweepStudy

STUDIES: dict[str, Study | SweepStudy] = {
    "size": planning.SIZE,
    "shape": planning.SHAPE,
    "compliance": compliance.APPLICATIONS,
    "failures": compliance.FAILURES,
    "overhead": overhead.OVERHEAD,
    "4d": four_d.FOUR_D,
    "admission": admission.ADMISSION,
    "blocking": blocking.BLOCKING,
}
