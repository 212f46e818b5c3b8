"""The optional process that records a run and judges consensus. It only subscribes."""
