"""A run as JUnit XML, with a test case for each flow. One that nothing checks is skipped."""

from xml.etree import ElementTree

from qroute.model.writers import NOT_XML
from qroute.scenarios.runner import RunResult


def junit_text(result: RunResult) -> str:
    """The XML, in which a void run's flows are errors."""
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name=result.scenario)
    void = result.interrupted or result.untimely
    for flow in result.flows:
        case = ElementTree.SubElement(suite, "testcase", classname=result.scenario, name=flow.name)
        faults = [text for text in result.failures if text.startswith(f"flow {flow.name!r} (")]
        if text := void or "\n".join(faults):
            summary = " ".join(text.split())
            ElementTree.SubElement(
                case, "error" if void else "failure", message=summary
            ).text = text
        elif flow.name not in result._checked:
            ElementTree.SubElement(case, "skipped", message="nothing was expected of this flow")
    counted = {"failures": "*/failure", "errors": "*/error", "skipped": "*/skipped"}
    for count, path in ({"tests": "testcase"} | counted).items():
        suite.set(count, str(len(suite.findall(path))))
    ElementTree.indent(root)
    return NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode")) + "\n"
