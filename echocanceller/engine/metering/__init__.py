"""The talk state and the meters. They report, and steer nothing."""
