# More is demanded than fits. What is admitted is sent, and must meet its delay.
version: 1
topology: ring:4,delay=10ms,bandwidth=2Mbps
admit: admission-demands.csv
duration: 3s
