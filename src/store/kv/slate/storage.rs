//! The connection to a bucket, its caches, and the list of nodes in it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use slatedb::db_cache::DbCache;
use slatedb::db_cache::moka::{MokaCache, MokaCacheOptions};
use slatedb::object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use slatedb::object_store::path::Path;
use slatedb::object_store::{
    self, BackoffConfig, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};

use super::transport::{Connector, Failures, innermost_cause, one_line};
use super::wait;
use crate::model::NodeName;
use crate::store::directory::{FORMAT_VERSION, READABLE_VERSIONS};
use crate::store::{Settings, StoreError, names};

/// What a miss of the disk cache fetches. A query reads a few blocks from each of many places.
const CACHE_PART_BYTES: usize = 256 << 10;
const MAX_ENTRY_BYTES: u64 = 4 << 10;

/// A node's entry in the list of nodes.
#[derive(Debug, Deserialize, Serialize)]
pub struct Entry {
    format: u32,
    /// SlateDB's number for a write that the node has made durable. Followers must reach it.
    pub durable: u64,
}

/// A prefix of a bucket.
pub struct ObjectStorage {
    /// Tables are read through the disk cache.
    pub objects: Arc<dyn ObjectStore>,
    /// Decoded blocks of every node's tables.
    pub blocks: Arc<dyn DbCache>,
    pub failures: Arc<Failures>,
    pub poll_interval: Duration,
    /// `s3://BUCKET/PREFIX`.
    pub url: String,
    root: Path,
}

impl ObjectStorage {
    /// Checks that the bucket answers, and that this release can read every node in it.
    pub fn connect(
        name: &str,
        prefix: &str,
        cache: &std::path::Path,
        settings: &Settings,
    ) -> Result<Self, StoreError> {
        let url = format!("s3://{name}/{prefix}").trim_end_matches('/').to_owned();
        let unusable = |cause: String| StoreError::Shared(format!("cannot use {url}: {cause}"));
        let root = Path::parse(prefix).map_err(|error| unusable(error.to_string()))?;
        let failures = Arc::<Failures>::default();
        let client = client(name, settings, failures.clone()).map_err(unusable)?;
        #[allow(deprecated, reason = "its successor mirrors a whole database, with no limit")]
        let cached =
            slatedb::cached_object_store::CachedObjectStore::builder(cache.join("s3"), client)
                .with_max_cache_size_bytes(Some(settings.s3.disk_cache.0 as usize))
                .with_part_size_bytes(CACHE_PART_BYTES)
                .with_cache_on_flush(true)
                .with_cache_on_compaction(true);
        let blocks = MokaCacheOptions { max_capacity: settings.cache.0, ..Default::default() };
        let bucket = Self {
            objects: wait(cached.build())?,
            blocks: Arc::new(MokaCache::new_with_opts(blocks)),
            failures,
            poll_interval: settings.s3.poll_interval,
            url: url.clone(),
            root,
        };
        wait(bucket.list_nodes()).map_err(|error| unusable(error.to_string()))?;
        Ok(bucket)
    }

    /// Where a node's database is, and the number that keeps its blocks apart in the cache.
    pub fn database(&self, node: &NodeName) -> (Path, u64) {
        let path = self.root.clone().join("db").join(node.as_str());
        (path, xxhash_rust::xxh3::xxh3_64(node.as_str().as_bytes()))
    }

    /// Every node that has written here, in order of name.
    pub async fn list_nodes(&self) -> Result<Vec<(NodeName, Entry)>, StoreError> {
        let listing = self.objects.list_with_delimiter(Some(&self.nodes_path())).await?;
        let nodes = (listing.objects.iter())
            .filter_map(|object| Some((object.location.filename()?.parse().ok()?, object)));
        let mut entries =
            try_join_all(nodes.map(|(node, object)| self.entry(node, object))).await?;
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(entries)
    }

    async fn entry(
        &self,
        node: NodeName,
        object: &object_store::ObjectMeta,
    ) -> Result<(NodeName, Entry), StoreError> {
        let mut entry = None;
        if object.size <= MAX_ENTRY_BYTES {
            let bytes = self.objects.get(&object.location).await?.bytes().await?;
            entry = serde_json::from_slice::<Entry>(&bytes).ok();
        }
        match entry {
            Some(entry) if READABLE_VERSIONS.contains(&entry.format) => Ok((node, entry)),
            Some(Entry { format, .. }) => Err(StoreError::Shared(format!(
                "node {node} has format {format}, and this sketchd reads formats up to {FORMAT_VERSION}"
            ))),
            None => Err(StoreError::Shared(format!("{} is not sketchd's", object.location))),
        }
    }

    /// Whether the prefix has the mark of [`names`]. A writer that finds no node there makes it.
    pub async fn has_names_as_sent(&self, is_writer: bool) -> Result<bool, StoreError> {
        let mark = self.root.clone().join(names::FILE);
        if self.list_nodes().await?.is_empty() {
            if is_writer {
                self.objects.put(&mark, names::TEXT.into()).await?;
            }
            return Ok(true);
        }
        match self.objects.head(&mark).await {
            Ok(_) => Ok(true),
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Enters `node` in the list of nodes, or updates its entry.
    pub async fn announce(&self, node: &NodeName, durable: u64) -> Result<(), StoreError> {
        let entry = serde_json::json!(Entry { format: FORMAT_VERSION, durable }).to_string();
        self.objects.put(&self.nodes_path().join(node.as_str()), entry.into()).await?;
        Ok(())
    }

    /// Checks that the bucket takes writes, and refuses to overwrite when asked to: fencing rests on that.
    /// It leaves `mark` in the object that it writes.
    pub async fn probe(&self, node: &NodeName, mark: &str) -> Result<(), StoreError> {
        let path = self.probe_path(node);
        self.objects.put(&path, mark.to_owned().into()).await?;
        match self.objects.put_opts(&path, "2".into(), PutMode::Create.into()).await {
            Err(object_store::Error::AlreadyExists { .. }) => Ok(()),
            Err(error) => Err(error.into()),
            Ok(_) => Err(StoreError::Shared(
                "the bucket ignores conditional writes, so two writers could not be kept apart"
                    .into(),
            )),
        }
    }

    /// Whether the latest probe of `node` was the one that left `mark`.
    pub async fn has_mark(&self, node: &NodeName, mark: &str) -> Result<bool, StoreError> {
        let probe = self.objects.get(&self.probe_path(node)).await?;
        Ok(probe.meta.size == mark.len() as u64 && probe.bytes().await? == mark)
    }

    fn probe_path(&self, node: &NodeName) -> Path {
        self.database(node).0.join("probe")
    }

    fn nodes_path(&self) -> Path {
        self.root.clone().join("nodes")
    }
}

/// A client that is set up by the usual `AWS_*` variables.
fn client(
    bucket: &str,
    settings: &Settings,
    failures: Arc<Failures>,
) -> Result<Arc<dyn ObjectStore>, String> {
    use AmazonS3ConfigKey as Key;
    // SlateDB retries on top of this. Errors from the list of nodes should show at once.
    let retry = RetryConfig {
        backoff: BackoffConfig::default(),
        max_retries: 2,
        retry_timeout: Duration::from_secs(5),
    };
    let mut builder = AmazonS3Builder::from_env()
        .with_bucket_name(bucket)
        .with_retry(retry)
        .with_http_connector(Connector(failures));
    // A test cannot set its own environment safely.
    #[cfg(test)]
    {
        let [(_, key), (_, secret)] = super::seaweed::KEYS;
        builder = builder.with_access_key_id(key).with_secret_access_key(secret);
    }
    let given = |key| builder.get_config_value(&key).filter(|value| !value.is_empty());
    let endpoint = settings
        .s3
        .endpoint
        .clone()
        .or_else(|| given(Key::S3Endpoint))
        .or_else(|| given(Key::Endpoint));
    let has_credentials = [
        Key::AccessKeyId,
        Key::WebIdentityTokenFile,
        Key::ContainerCredentialsRelativeUri,
        Key::ContainerCredentialsFullUri,
        Key::MetadataEndpoint,
    ]
    .into_iter()
    .any(|key| given(key).is_some());
    if let Some(endpoint) = endpoint {
        let uri = endpoint.parse::<ureq::http::Uri>().ok();
        let Some((Some(scheme @ ("http" | "https")), Some(host))) =
            uri.as_ref().map(|uri| (uri.scheme_str(), uri.host()))
        else {
            return Err(format!("the endpoint {endpoint:?} is not an http:// or https:// URL"));
        };
        // Without keys the client asks the cloud's metadata service, which knows only Amazon's own.
        if !has_credentials && !host.ends_with(".amazonaws.com") {
            return Err("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".to_owned());
        }
        builder = builder.with_allow_http(scheme == "http").with_config(Key::S3Endpoint, &endpoint);
    }
    Ok(Arc::new(builder.build().map_err(|error| error.to_string())?))
}

impl From<object_store::Error> for StoreError {
    fn from(error: object_store::Error) -> Self {
        let cause = innermost_cause(&error);
        Self::Shared(format!("a request to the bucket failed: {}", one_line(&cause)))
    }
}
