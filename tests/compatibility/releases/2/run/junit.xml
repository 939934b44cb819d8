<testsuites>
  <testsuite name="detour" tests="2" failures="0" errors="0" skipped="1">
    <testcase classname="detour" name="outbound-call" />
    <testcase classname="detour" name="nearby-call">
      <skipped message="nothing was expected of this flow" />
    </testcase>
  </testsuite>
</testsuites>
