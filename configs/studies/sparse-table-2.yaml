title: "Ninomiya, Table 2: IPCp and QICw"
designs:
  - {name: ninomiya-gaussian, p: [8, 16, 32], theta: [0.2, 0.4], n: [40, 80, 120]}
specs:
  QICw: {criterion: qicw}
  IPCp:
  IPCp as printed: {ipcp_form: printed}
replicates: 200
