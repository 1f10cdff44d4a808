"""The rendezvous as one would solve it without this package. These modules do not import `ocp`."""
