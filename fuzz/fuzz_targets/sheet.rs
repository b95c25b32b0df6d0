//! Terminals in CSV.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let said = match gsehub::Sheet::parse("a.csv", file, None) {
        Ok(sheet) => sheet.warnings.concat(),
        Err(error) => format!("{error:#}"),
    };
    assert!(!said.contains('\u{1B}'));
});
