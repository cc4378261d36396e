//! The movie review mix of the CausalMesh paper, cut down to its reads and writes.
//!
//! The loaded keys are profiles: a hundredth are movies', the rest users'. A profile lists its
//! newest reviews, and each review is a new key. Whoever sees a review listed must find it.

use anyhow::{Context, Result, ensure};
use causalmesh_client::Bytes;
use rand::{RngExt, rngs::SmallRng};

use super::flow::{Flow, Script, Skewed};
use crate::bench::dataset::Dataset;

const PROFILES_PER_MOVIE: u32 = 100;
const REVIEWS_LISTED: usize = 10;
const REVIEW_BYTES: usize = 256;
/// Tells a list from the loaded value, which stands for an empty one.
const LIST_MARK: &[u8] = b"reviews:";

pub struct Movie {
    movies: Skewed,
    users: std::ops::Range<u32>,
}

pub enum Request {
    Compose { movie: u32, user: u32 },
    Read { movie: u32 },
}

impl Movie {
    pub fn new(profiles: u32, zipf: f64) -> Result<Self> {
        ensure!(profiles >= 2, "movie needs a movie and a user: give at least 2 --keys");
        let movies = profiles.div_ceil(PROFILES_PER_MOVIE);
        Ok(Self { movies: Skewed::new(movies, zipf)?, users: movies..profiles })
    }
}

impl Script for Movie {
    type Choices = Request;

    fn choose(&self, random: &mut SmallRng) -> Request {
        let movie = self.movies.draw(random);
        if random.random() {
            Request::Compose { movie, user: random.random_range(self.users.clone()) }
        } else {
            Request::Read { movie }
        }
    }

    async fn play(&self, request: &Request, dataset: &Dataset, flow: &mut Flow<'_>) -> Result<()> {
        match *request {
            Request::Compose { movie, user } => {
                let review = dataset.new_index();
                flow.set(dataset.key(review), text_of(review)).await?;
                for profile in [movie, user] {
                    flow.move_on().await?;
                    let older = reviews_of(profile, dataset, flow).await?;
                    let newest = [review].into_iter().chain(older).take(REVIEWS_LISTED);
                    let list = LIST_MARK.iter().copied().chain(newest.flat_map(u32::to_le_bytes));
                    let list: Bytes = list.collect();
                    flow.set(dataset.key(profile), list).await?;
                }
            }
            Request::Read { movie } => {
                let reviews = reviews_of(movie, dataset, flow).await?;
                if reviews.is_empty() {
                    return Ok(());
                }
                flow.move_on().await?;
                let keys = reviews.iter().map(|&review| dataset.key(review)).collect();
                for (text, review) in flow.get_many(keys).await?.into_iter().zip(reviews) {
                    ensure!(text == Some(text_of(review)), "a listed review is missing or wrong");
                }
            }
        }
        Ok(())
    }
}

async fn reviews_of(profile: u32, dataset: &Dataset, flow: &Flow<'_>) -> Result<Vec<u32>> {
    let value = flow.get(dataset.key(profile)).await?.context("a profile is missing")?;
    match value.strip_prefix(LIST_MARK) {
        Some(list) => Ok(list.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()),
        None => dataset.check(Some(&value)).map(|()| Vec::new()),
    }
}

fn text_of(review: u32) -> Bytes {
    review.to_le_bytes().repeat(REVIEW_BYTES / size_of::<u32>()).into()
}
