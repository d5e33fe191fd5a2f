title: IPCp's penalty beside the true optimism
designs:
  - {name: ninomiya-gaussian, n: 40}
specs:
  lasso:
  lasso as printed: {ipcp_form: printed}
  elastic net: {penalty: elastic-net}
  group lasso: {penalty: group-lasso, contrast: null}
vary: {lambda: [0.1, 0.4]}
replicates: 10000
batch: 250
