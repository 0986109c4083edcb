//! `cargo xtask install-c`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use crate::{cargo, execute, root, target};

/// The shared library as Cargo names it, as it is installed, and as the linker looks for it.
const SHARED: [&str; 3] = match cfg!(target_os = "macos") {
    true => ["libqchest_c.dylib", "libqchest.dylib", "libqchest.dylib"],
    false => ["libqchest_c.so", "libqchest.so.0", "libqchest.so"],
};
/// What Rust's standard library needs in a static link.
const SYSTEM_LIBRARIES: &str =
    if cfg!(target_os = "macos") { "-liconv" } else { "-lpthread -ldl -lm" };

#[derive(clap::Args)]
pub(crate) struct InstallC {
    /// The files go into its lib, include and lib/pkgconfig
    #[arg(long, value_name = "DIR")]
    prefix: PathBuf,
}

impl InstallC {
    pub(crate) fn run(self) -> Result<()> {
        let prefix = std::path::absolute(&self.prefix)?;
        // With xtask's features, it shares xtask's build.
        execute(cargo().args([
            "build",
            "--locked",
            "--release",
            "--package",
            "qchest-c",
            "--package",
            "xtask-features",
            "--lib",
        ]))?;
        let (built, lib) = (target().join("release"), prefix.join("lib"));
        let read = |path: PathBuf| {
            fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        put(&lib.join(SHARED[1]), &read(built.join(SHARED[0]))?)?;
        put(&lib.join("libqchest.a"), &read(built.join("libqchest_c.a"))?)?;
        put(&prefix.join("include/qchest.h"), &read(root().join("crates/c/include/qchest.h"))?)?;
        put(&lib.join("pkgconfig/qchest.pc"), package(&prefix).as_bytes())?;
        #[cfg(unix)]
        if SHARED[1] != SHARED[2] {
            // There may be none yet.
            let _ = fs::remove_file(lib.join(SHARED[2]));
            std::os::unix::fs::symlink(SHARED[1], lib.join(SHARED[2]))
                .context("cannot link the library")?;
        }
        println!("installed libqchest; add {} to PKG_CONFIG_PATH", lib.join("pkgconfig").display());
        Ok(())
    }
}

/// A program that is running keeps the file that it has.
fn put(path: &Path, bytes: &[u8]) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)
        .with_context(|| format!("cannot make {}; choose another --prefix", folder.display()))?;
    Ok(qchest_io::write_atomically(path, bytes)?)
}

fn package(prefix: &Path) -> String {
    format!(
        "prefix={}
libdir=${{prefix}}/lib
includedir=${{prefix}}/include

Name: qchest
Description: An OFDM slot receiver and a narrowband channel estimator
Version: {}
Cflags: -I${{includedir}}
Libs: -L${{libdir}} -lqchest
Libs.private: {SYSTEM_LIBRARIES}
",
        prefix.display().to_string().replace(' ', "\\ "),
        env!("CARGO_PKG_VERSION")
    )
}
