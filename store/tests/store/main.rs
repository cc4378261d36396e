//! The conformance suite, which runs against every backend, and the tests of each backend.

/// Makes a test of each function for each of the named constructors of `Bed`.
macro_rules! on_backends {
    ($backends:tt: $($test:ident),+ $(,)?) => { $(on_backends!(@one $test $backends);)+ };
    (@one $test:ident [$($backend:ident),+]) => {
        mod $test {$(
            #[tokio::test]
            async fn $backend() {
                super::$test(crate::bed::Bed::$backend().await).await;
            }
        )+}
    };
}

macro_rules! on_every_backend {
    ($($test:ident),+ $(,)?) => { on_backends!([sqlite, redis, postgres]: $($test),+); };
}

mod bed;
mod conformance;
mod fixtures;
mod network;
mod postgres;
mod redis;
mod sqlite;
mod urls;
mod writer;
