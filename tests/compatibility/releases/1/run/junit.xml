<testsuites>
  <testsuite name="detour" tests="2" failures="0" errors="0">
    <testcase classname="detour" name="outbound-call" />
    <testcase classname="detour" name="nearby-call" />
  </testsuite>
</testsuites>
