"""Generated problems whose optimum is known, and the study that holds the certificate against them."""
