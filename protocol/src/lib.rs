//! The CausalMesh protocol as a state machine without IO.
