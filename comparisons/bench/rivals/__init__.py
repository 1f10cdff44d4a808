"""Problems as one would solve them without this package. Those of the rendezvous do not import `ocp`."""
