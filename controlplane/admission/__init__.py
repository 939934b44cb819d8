"""Which of many demands fit, after Xu, Tao, Wu, Ye and Zhang, "Multiple Constrained Routing
Algorithms in Large-Scaled Software Defined Networks"."""
