"""What every other room may use: errors, the secret, threads and stopping."""
