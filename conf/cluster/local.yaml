# Jobs as processes on this machine, to try things out. Option: jobs.
name: local
